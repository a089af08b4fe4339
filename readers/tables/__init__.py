"""What every format is read into: tables, their columns, cells and units."""
