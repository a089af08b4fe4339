"""The only code that speaks to MLflow."""
