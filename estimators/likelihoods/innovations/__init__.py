"""The likelihood of the filter's innovations, for a nonlinear model. Start at likelihood.py."""
