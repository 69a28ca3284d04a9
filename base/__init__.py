"""What every other package builds on. It imports nothing else of ours."""
