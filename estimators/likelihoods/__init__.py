"""The two likelihoods of a record, behind one protocol, and the unknowns that they depend on."""
