"""Estimate: from a timeline to the stored motion and parameters."""
