"""A task's settings: their groups, a mission's own terms, and their values in the model's units."""
