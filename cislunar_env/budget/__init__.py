"""A mission's budget: what one controller costs, and what it survives."""
