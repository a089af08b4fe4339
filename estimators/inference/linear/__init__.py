"""The search for the maximum of a linear structure's posterior. Start at infer.py."""
