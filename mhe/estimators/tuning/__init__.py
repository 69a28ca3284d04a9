"""The likeliest Q and R for a record."""
