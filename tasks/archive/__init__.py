"""An archive of records: what is left to process, and the trend across them."""
