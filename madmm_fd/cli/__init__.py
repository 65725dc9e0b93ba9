"""The madmm-fd command: arguments, streams and exit status."""

from madmm_fd.cli.entry import main

__all__ = ["main"]
