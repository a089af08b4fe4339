"""The motion and its bands: passes of the filter over a record, with the fitted model."""
