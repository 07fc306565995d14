"""The command line."""

from stabvard.cli.commands import main

__all__ = ["main"]
