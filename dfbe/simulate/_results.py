"""What a simulation measured."""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfbe import _checks
from dfbe._checks import FloatArray
from dfbe.simulate import _formats


@dataclass(frozen=True, kw_only=True)
class Point:
    """The errors of one method at one SNR. Known symbols are not counted.

    `error_frames` of the `frames` had an error. `ber` is `bit_errors` over `bits`, with a 95%
    confidence interval from `ber_low` to `ber_high`, and `ser` is the same for symbols.
    """

    method: str
    snr_db: float
    ber: float
    ber_low: float
    ber_high: float
    ser: float
    ser_low: float
    ser_high: float
    bit_errors: int
    bits: int
    symbol_errors: int
    symbols: int
    error_frames: int
    frames: int


@dataclass(frozen=True, kw_only=True, repr=False)
class Results:
    """The outcome of `error_rates` or `load`. Printing it gives a table.

    Attributes
    ----------
    points
        A `Point` for each method at each SNR that it was run at.
    settings
        The link, the methods, the stopping rule, the seed and the version of dfbe, as plain
        data. Empty after loading a CSV file.
    complete
        False if Ctrl-C ended the sweep early.
    """

    points: tuple[Point, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    complete: bool = True

    def curves(
        self, rate: str = "ber"
    ) -> dict[str, tuple[FloatArray, FloatArray, FloatArray, FloatArray]]:
        """Map each method to arrays (snr_db, rate, low, high), for `rate` "ber" or "ser"."""
        rate = _checks.choice("rate", rate, ("ber", "ser"))
        names = ("snr_db", rate, f"{rate}_low", f"{rate}_high")
        rows: dict[str, list[list[float]]] = {}
        for point in self.points:
            rows.setdefault(point.method, []).append([getattr(point, name) for name in names])
        return {method: tuple(np.array(sorted(table)).T) for method, table in rows.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a ``.json`` or ``.csv`` file, replacing any old one only once it is whole."""
        rows = [dataclasses.asdict(point) for point in self.points]
        _formats.write(path, _formats.Contents(rows, self.settings, self.complete))

    def __repr__(self) -> str:
        methods = list(dict.fromkeys(point.method for point in self.points))
        return f"<Results: {len(self.points)} points of {methods}, complete={self.complete}>"

    def __str__(self) -> str:
        width = max(map(len, ["method", *(point.method for point in self.points)]))
        lines = [
            f"{'method':<{width}}{'SNR dB':>8}{'BER':>10}{'95% interval':>22}{'SER':>10}"
            f"{'bit errors':>12}{'bits':>15}"
        ]
        lines += [
            f"{p.method:<{width}}{p.snr_db:>8g}{p.ber:>10.2e}{p.ber_low:>10.2e} to {p.ber_high:.2e}"
            f"{p.ser:>10.2e}{p.bit_errors:>12,}{p.bits:>15,}"
            for p in self.points
        ]
        return "\n".join(lines)


def load(path: str | os.PathLike[str]) -> Results:
    """Read a ``.json`` or ``.csv`` file that `Results.save` wrote, in this or an earlier release.

    A CSV file may have been saved again by a spreadsheet. One that has lost something on the way
    raises a ValueError that names the line.
    """
    rows, settings, complete = _formats.read(path)
    return Results(points=tuple(Point(**row) for row in rows), settings=settings, complete=complete)
