"""Several runs under one parent: comparing configurations, and the paper's examples."""
