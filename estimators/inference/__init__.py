"""Bayesian model updating: the posterior, the search for its maximum, and pooling of records."""
