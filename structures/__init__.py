"""Mechanics: each type of structure in one form, and its sensors as functions of that form."""
