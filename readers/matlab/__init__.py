"""MAT-files: their two storage forms, the objects in them, and what other programs export."""
