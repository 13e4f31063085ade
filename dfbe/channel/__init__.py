"""Simulated multipath channels: fading taps, their effect on symbols, and noise.

The model is the equalizer's own, so the taps go straight into it::

    samples[n] = sum over l of taps[n, l] * symbols[n - l] + noise[n]

Whole frames use `fading_taps` and `apply_taps`. Endless streams use `Fading` and `DelayLine`.
Both use `add_noise`, and `noise_variance` gives the equalizer's ``noise_var``.
"""

from dfbe.channel._fading import Fading, fading_taps
from dfbe.channel._multipath import DelayLine, apply_taps
from dfbe.channel._noise import add_noise, noise_variance

__all__ = ["DelayLine", "Fading", "add_noise", "apply_taps", "fading_taps", "noise_variance"]
