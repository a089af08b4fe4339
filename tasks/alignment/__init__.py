"""Align: from channels on their own times to the filter's timeline."""
