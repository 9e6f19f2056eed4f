"""The four interfaces to the core, and the renderer."""
