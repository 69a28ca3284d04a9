"""Whether a run's prediction errors are as its model says."""
