"""What a receiver makes of one frame."""

from __future__ import annotations

import dataclasses
from typing import Any

from dfbe import _checks
from dfbe._checks import Array

_STATE_VERSION = 2


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Burst:
    """One received frame. Symbols, bits, llr and soft cover its data only, descrambled.

    Attributes
    ----------
    start
        The sample index of the frame's first symbol on its strongest path.
    symbols
        The decided points.
    bits
        Their bits.
    llr
        ln P(0) / P(1) for each bit, allowing for the error in the taps. With mlse, which has
        none, they are beam's.
    soft
        Unbiased estimates, for constellation plots.
    taps
        The channel at each of the frame's N + L - 1 symbol times, with the carrier offset taken
        out: shape ``(N + L - 1, L)``. With several samples per symbol or antennas it is
        ``(N + L - 1, sps * branches, L)``, the antennas varying fastest along the middle axis.
        If the receiver resampled, `sps` is 2 here, and `noise_var` and `snr_db` are those of its
        filtered samples.
    taps_start
        The sample index of the first row of `taps`, where the carrier's phase counts from.
    noise_var
        The variance of what the taps do not explain, in the samples' units.
    snr_db
        The power of what they do explain, over that.
    cfo
        The carrier offset, in cycles per symbol.
    locked
        Whether the decisions can be believed. It is False if more than a tenth of the frame, or
        more than 512 symbols, could not be followed. The LLRs of those symbols are near 0.
    """

    start: int
    symbols: Array
    bits: Array
    llr: Array
    soft: Array
    taps: Array
    taps_start: int
    noise_var: float
    snr_db: float
    cfo: float
    locked: bool = True

    def __repr__(self) -> str:
        return (
            f"<Burst at sample {self.start}: {len(self.symbols)} data symbols, "
            f"SNR {self.snr_db:.1f} dB, offset {self.cfo:.2g} cycles per symbol"
            f"{'' if self.locked else ', not locked'}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, "fields": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _checks.state_version("Burst", state, _STATE_VERSION)
        # Version 1 had no lock, and gave every burst as good.
        vars(self).update({"locked": True, **state["fields"]})
