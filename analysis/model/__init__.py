"""From a study to the model that the filter runs, and to its prior."""
