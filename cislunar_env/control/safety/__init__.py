"""The safety filter: a backup law, and the nearest control from which it holds the corridor."""
