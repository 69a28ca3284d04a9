"""A user's function: traced once, then evaluated and integrated in compiled code."""
