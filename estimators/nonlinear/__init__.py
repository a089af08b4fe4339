"""The calibration and the motion of a model that is not linear. docs/nonlinear.md explains them."""
