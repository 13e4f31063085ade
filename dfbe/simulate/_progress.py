"""A progress line on standard error: tqdm's bar if it is installed, or else plain text."""

from __future__ import annotations

import sys
import time
from typing import Any

_INTERVAL = 0.2  # seconds between redraws


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """Shows how far a sweep of `total` points has come, and erases itself when closed."""

    def __init__(self, total: int, *, shown: bool) -> None:
        self._total = total
        self._shown = shown
        self._bar = _tqdm_bar(total) if shown else None
        self._width = 0
        self._due = 0.0

    def update(self, done: float, text: str) -> None:
        if not self._shown or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _INTERVAL
        if self._bar is not None:
            self._bar.n = done
            self._bar.set_description_str(text)
        else:
            line = f"{done / self._total:4.0%} {text}"
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)


def _tqdm_bar(total: int) -> Any:
    try:
        from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        return None
    # No time to go: the last points of a sweep take nearly all of it.
    layout = "{percentage:3.0f}% |{bar:20}| {elapsed} {desc}"
    return tqdm(total=total, bar_format=layout, leave=False, file=sys.stderr)
