"""The unstable mode alone: its dead zone, its least cost, and the states that lack it."""
