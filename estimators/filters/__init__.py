"""The two public filters, step by step in Python, and their parts."""
