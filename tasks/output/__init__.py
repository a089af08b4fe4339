"""Results out: output folders, the report and the MLflow run."""
