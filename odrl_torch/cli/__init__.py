"""The ``odrl`` command. Heavy libraries are imported only once the arguments are known to be good."""

from odrl_torch.cli.console import main

__all__ = ["main"]
