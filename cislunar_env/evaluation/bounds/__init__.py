"""The least possible cost of a task: its optimum, or its floor."""
