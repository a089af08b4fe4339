"""What is fitted before the filter runs: parameters and noise levels."""
