"""Example studies and their simulated records."""
