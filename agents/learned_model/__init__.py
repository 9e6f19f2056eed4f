"""The learner that is given no model: it fits one to its observations, and plans with that."""
