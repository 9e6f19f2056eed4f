"""The agents that learn by gradients through the simulator, and their gain law."""
