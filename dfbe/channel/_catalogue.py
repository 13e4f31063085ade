"""The named channels. The figures come from secondary sources, not from the standards' text."""

from __future__ import annotations

from typing import NamedTuple


class Scattered(NamedTuple):
    """Paths that fade independently."""

    delays_us: tuple[float, ...]
    powers_db: tuple[float, ...]
    spectrum: str = "jakes"
    spread_hz: float | None = None


class Static(NamedTuple):
    """Fixed gains, one symbol apart."""

    gains: tuple[float, ...]


CHANNELS: dict[str, Scattered | Static] = {
    "gsm-typical-urban": Scattered((0, 0.2, 0.5, 1.6, 2.3, 5.0), (-3, 0, -2, -6, -8, -10)),
    "gsm-hilly-terrain": Scattered((0, 0.1, 0.3, 0.5, 15, 17.2), (0, -1.5, -4.5, -7.5, -8, -17.7)),
    "gsm-equalizer-test": Scattered((0, 3.2, 6.4, 9.6, 12.8, 16), (0, 0, 0, 0, 0, 0)),
    "itu-pedestrian-a": Scattered((0, 0.11, 0.19, 0.41), (0, -9.7, -19.2, -22.8)),
    "itu-pedestrian-b": Scattered((0, 0.2, 0.8, 1.2, 2.3, 3.7), (0, -0.9, -4.9, -8, -7.8, -23.9)),
    "itu-vehicular-a": Scattered((0, 0.31, 0.71, 1.09, 1.73, 2.51), (0, -1, -9, -10, -15, -20)),
    "itu-vehicular-b": Scattered((0, 0.3, 8.9, 12.9, 17.1, 20), (-2.5, 0, -12.8, -10, -25.2, -16)),
    "hf-mid-quiet": Scattered((0, 500), (0, 0), "gaussian", 0.1),
    "hf-mid-moderate": Scattered((0, 1000), (0, 0), "gaussian", 0.5),
    "hf-mid-disturbed": Scattered((0, 2000), (0, 0), "gaussian", 1.0),
    "proakis-a": Static((0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0, 0.21, 0.03, 0.07)),
    "proakis-b": Static((0.407, 0.815, 0.407)),
    "proakis-c": Static((0.227, 0.46, 0.688, 0.46, 0.227)),
}


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


_SPELLINGS = {
    _letters(spelling): name
    for name in CHANNELS
    for spelling in (name, name.replace("hf-mid", "ITU-R F.1487 mid-latitude"))
}


def find_name(name: str) -> str:
    """Return the key of CHANNELS that `name` spells, whatever its case and punctuation."""
    if _letters(name) not in _SPELLINGS:
        valid = ", ".join(map(repr, CHANNELS))
        raise ValueError(f"the profile name must be one of {valid}, got {name!r:.60}")
    return _SPELLINGS[_letters(name)]
