"""Reading an experiment and its overrides, and expanding them into a plan."""
