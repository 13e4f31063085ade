"""Value types for command-line options."""

from __future__ import annotations

import argparse
from collections.abc import Callable


def integer(least: int) -> Callable[[str], int]:
    """Return a parser of whole numbers from `least` up, which may be written as ``1e6``."""

    def parse(text: str) -> int:
        try:
            value = int(text) if text.isdecimal() else float(text)
            if value >= least and value == int(value):
                return int(value)
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"needs a whole number of at least {least}, got {text!r}")

    return parse
