"""The study, and everything that crosses a task boundary."""
