"""The time of each row: clocks, dates and rates."""
