"""The operation counts of the paper's Table II."""

from __future__ import annotations

from typing import NamedTuple

from dfbe import _checks
from dfbe.theory._arguments import MAX_LENGTH, MAX_WINDOW, checked_window


class OperationCounts(NamedTuple):
    """The result of `operation_counts`."""

    additions: int
    multiplications: int


def operation_counts(
    method: str, channel_length: int, *, window: int | None = None, feedback: int | None = None
) -> OperationCounts:
    """Return the operations for one BPSK symbol that the paper's Table II gives a detector.

    A frame takes N times as many. The counts are polynomials that start with 8 Lf**3 additions
    and 2 Lf**3 multiplications (twice that for BAD), because they assume a dense inverse for each
    symbol. They do not describe this library's kernels.

    Parameters
    ----------
    method
        ``"aml"``, ``"lmmse"``, ``"dfe"`` or ``"bad"``.
    channel_length
        The number of taps, L.
    window
        The forward length Lf. The default is 2L.
    feedback
        The backward length Lb of ``"dfe"`` and ``"bad"``. The default is L - 1.

    Examples
    --------
    >>> operation_counts("aml", 5, window=10)
    OperationCounts(additions=11784, multiplications=5428)
    """
    method = _checks.choice("method", method, ("aml", "lmmse", "dfe", "bad"))
    length = _checks.integer("channel_length", channel_length, 1, MAX_LENGTH)
    f = checked_window(window, length)
    if method in ("dfe", "bad"):
        b = length - 1 if feedback is None else _checks.integer("feedback", feedback, 0, MAX_WINDOW)
        passes = 2 if method == "bad" else 1
        cubes, squares = f**3 + b**3, f**2 + b**2
        return OperationCounts(
            passes * (8 * cubes + 42 * squares + 2 * (3 * length + 2) * (f + b)),
            passes * (2 * cubes + 42 * squares + (12 * length - 11) * (f + b) + 6),
        )
    if feedback is not None:
        raise ValueError(f"feedback must be None with method={method!r}, got {feedback!r:.60}")
    if method == "aml":
        counts = OperationCounts(
            8 * f**3 + 34 * f**2 + (6 * length + 7) * f + 3 * length - 1,
            2 * f**3 + 42 * f**2 - (12 * length + 19) * f + 18,
        )
    else:
        counts = OperationCounts(
            8 * f**3 + 30 * f**2 + 2 * (3 * length + 2) * f,
            2 * f**3 + 42 * f**2 - (12 * length - 17) * f - (6 * length - 1),
        )
    if counts.multiplications < 0:
        raise ValueError(
            f"window must be long enough for the published count to be positive, as it is from "
            f"channel_length={length} on, got {f}"
        )
    return counts
