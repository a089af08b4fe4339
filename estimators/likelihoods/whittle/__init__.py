"""Whittle's likelihood, for a linear structure. Start at likelihood.py."""
