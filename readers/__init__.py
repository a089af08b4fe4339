"""File formats in."""
