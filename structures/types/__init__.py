"""A file for each structure type, named as its `type`, with a function `build(spec, read)`."""
