"""The servers that flows need: finding, starting and serving them."""
