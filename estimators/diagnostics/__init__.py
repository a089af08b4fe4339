"""Numbers that the checks need, read from a posterior. Nothing here fits anything."""
