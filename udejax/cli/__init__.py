"""The `udejax` command."""

from udejax.cli.commands import main

__all__ = ["main"]
