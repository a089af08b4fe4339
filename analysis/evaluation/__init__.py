"""Evaluate: from an estimate to the summary and its verdict. Nothing here fits anything."""
