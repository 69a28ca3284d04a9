"""What estimators return, and its plots."""
