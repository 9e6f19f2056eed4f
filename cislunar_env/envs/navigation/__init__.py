"""Navigation: when a fix comes, what it says, and how its error is spread."""
