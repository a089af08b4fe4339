"""Evaluate: from an estimate to the summary, with its errors and its verdict."""
