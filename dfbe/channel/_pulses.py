"""Pulse shapes, as functions of time in symbols."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import FloatArray

Pulse: TypeAlias = Callable[[FloatArray], ArrayLike]


# Both are written as sums of sincs, which have none of the 0/0 points of the usual quotients.
def _raised_cosine(time: FloatArray, rolloff: float) -> FloatArray:
    taper = np.sinc(rolloff * time + 0.5) + np.sinc(rolloff * time - 0.5)
    return np.asarray(np.sinc(time) * taper * (np.pi / 4), np.float64)


def _root_raised_cosine(time: FloatArray, rolloff: float) -> FloatArray:
    flat = (1 - rolloff) * np.sinc((1 - rolloff) * time)
    upper = np.sinc(rolloff * time + 0.25) * np.cos(np.pi * (time + 0.25))
    lower = np.sinc(rolloff * time - 0.25) * np.cos(np.pi * (time - 0.25))
    return np.asarray(flat + rolloff * (upper + lower), np.float64)


_PULSES = {"rc": _raised_cosine, "rrc": _root_raised_cosine}


def sample_pulse(pulse: str | Pulse, rolloff: float, time: FloatArray) -> FloatArray:
    """Evaluate a named pulse, or the caller's own, at `time` of any shape."""
    if not callable(pulse):
        pulse = functools.partial(_PULSES[_checks.choice("pulse", pulse, _PULSES)], rolloff=rolloff)
    values = _checks.reals("pulse(t)", pulse(time.ravel()))
    if values.shape != (time.size,):
        raise ValueError(f"pulse(t) must have t's shape ({time.size},), got shape {values.shape}")
    _checks.require("pulse(t)", values, np.isfinite(values), "finite")
    return values.reshape(time.shape)
