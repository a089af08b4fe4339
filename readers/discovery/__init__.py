"""Which files and columns a record holds, and which of them a study means."""
