"""One quantity over a series of records: what the conditions do to it, and how it changes."""
