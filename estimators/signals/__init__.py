"""Statistics of sampled signals, with no model of the structure."""
