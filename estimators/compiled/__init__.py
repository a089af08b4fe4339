"""The compiled, Rao-Blackwellised equivalent of the filters, for linear structures."""
