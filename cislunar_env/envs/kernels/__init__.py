"""The compiled start and step of an episode, with one module for each of their jobs."""
