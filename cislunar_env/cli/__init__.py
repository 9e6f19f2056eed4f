"""The `cislunar` command."""

from cislunar_env.cli._main import main

__all__ = ["main"]
