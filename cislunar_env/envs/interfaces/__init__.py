"""The interfaces to the core, and the renderer."""
