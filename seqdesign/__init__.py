"""Sequential design of computer experiments."""
