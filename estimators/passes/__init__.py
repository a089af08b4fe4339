"""The filter's passes over a record, with the model and the noise that the calibration found."""
