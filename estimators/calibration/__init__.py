"""One posterior over the parameters, the errors of the study and all noise, and its maximum."""
