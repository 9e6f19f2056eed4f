"""The `cislunar` command."""

from cislunar_env.cli._app import main

__all__ = ["main"]
