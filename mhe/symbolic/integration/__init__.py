"""Radau collocation for ODEs and DAEs, with derivatives."""
