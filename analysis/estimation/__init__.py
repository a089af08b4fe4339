"""Estimate: from an aligned record to the fit, the motion and its statistics."""
