"""`polyrate init`: a first study, drafted from a record's files."""
