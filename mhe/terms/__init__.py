"""What a user adds to the problem: bounds, constraints and losses."""
