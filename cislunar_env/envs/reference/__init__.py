"""The reference as a grid of nodes, and the model of the motion near it."""
