"""Value types for command-line options."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from typing import Any

_MOST_STEPS = 10_000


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


def hertz(text: str) -> float:
    """Parse a frequency such as ``1800``, ``2.4e6``, ``48k`` or ``2.048 MHz``."""
    digits = text.strip().lower().removesuffix("hz")
    power = {"k": "e3", "m": "e6", "g": "e9"}.get(digits[-1:])
    try:
        if math.isfinite(value := float(digits[:-1].strip() + power if power else digits)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs hertz, like 1800, 48k or 2.4M, got {text!r}")


def tone(text: str) -> tuple[float, float]:
    """Parse a frequency and a power in dB, such as ``1.2k:-10``."""
    frequency, _, power_db = text.partition(":")
    try:
        return hertz(frequency), float(power_db)
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(f"needs HZ:DB, like 1.2k:-10, got {text!r}") from None


def snr_levels(text: str) -> list[float]:
    """Parse ``0,5,12`` or ``START:STOP:STEP``, which includes STOP, or a list of both kinds."""
    levels = []
    for item in text.split(","):
        try:
            numbers = [float(part) for part in item.split(":")]
        except ValueError:
            numbers = []
        if len(numbers) not in (1, 3) or not all(map(math.isfinite, numbers)):
            raise argparse.ArgumentTypeError(
                f"needs numbers like 0,5,12 or a range START:STOP:STEP, got {text!r}"
            )
        levels += numbers if len(numbers) == 1 else _steps(item, *numbers)
    return levels


def _steps(text: str, start: float, stop: float, step: float) -> list[float]:
    # A step longer than the range is most likely START:STEP:STOP.
    count = (stop - start) / step + 1e-9 if step > 0 else 0
    if not 1 <= count <= _MOST_STEPS:
        raise argparse.ArgumentTypeError(
            f"needs START:STOP:STEP, rising in 1 to {_MOST_STEPS} steps, got {text!r}"
        )
    return [round(start + index * step, 9) for index in range(int(count) + 1)]


def methods(text: str) -> dict[str, dict[str, Any]]:
    """Parse ``beam,aml:10,beam:learned`` into each item's options for `error_rates`."""
    parsed: dict[str, dict[str, Any]] = {}
    for item in map(str.strip, text.split(",")):
        name, colon, detail = item.partition(":")
        if not name or item in parsed or (colon and not detail.isdecimal() and detail != "learned"):
            raise argparse.ArgumentTypeError(
                "needs different items NAME, NAME:WINDOW or NAME:learned, like beam,aml:10, "
                f"got {text!r}"
            )
        if detail == "learned":
            parsed[item] = {"method": name, "learned": True}
        else:
            parsed[item] = {"method": name, "window": int(detail) if colon else None}
    return parsed


def taps(text: str) -> list[complex]:
    try:
        return [complex(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs numbers like 1,0.5-0.2j, got {text!r}") from None


def profile(text: str) -> int | list[float] | str:
    """Parse a number of taps, a list of their powers, or a name."""
    if text.isdecimal():
        return int(text)
    if text[:1].isalpha():
        return text
    try:
        if "," in text:
            return [float(item) for item in text.split(",")]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"needs a number of taps, their powers like 0.8,0.2, or a name, got {text!r}"
    )
