"""Simulated multipath channels: fading taps, their effect on symbols, and noise.

The model is the equalizer's own, so the taps go straight into it::

    samples[n] = sum over l of taps[n, l] * symbols[n - l] + noise[n]

Whole frames use `fading_taps` and `apply_taps`. Endless streams use `Fading` and `DelayLine`.
Both use `add_noise`, and `noise_variance` gives the equalizer's ``noise_var``.

`Profile` gives the standard channels at any symbol rate, and `max_doppler` their Doppler at a
speed. `apply_carrier_offset`, `apply_phase_noise` and `apply_clock_offset` imitate a receiver's
oscillators, and `add_dc`, `add_tone` and `apply_iq_imbalance` its other faults.
"""

from dfbe.channel._doppler import max_doppler
from dfbe.channel._fading import Fading, fading_taps
from dfbe.channel._iq import apply_iq_imbalance
from dfbe.channel._multipath import DelayLine, apply_taps
from dfbe.channel._noise import add_noise, noise_variance
from dfbe.channel._offsets import apply_carrier_offset, apply_clock_offset, apply_phase_noise
from dfbe.channel._profile import Profile
from dfbe.channel._tones import add_dc, add_tone

__all__ = [
    "DelayLine",
    "Fading",
    "Profile",
    "add_dc",
    "add_noise",
    "add_tone",
    "apply_carrier_offset",
    "apply_clock_offset",
    "apply_iq_imbalance",
    "apply_phase_noise",
    "apply_taps",
    "fading_taps",
    "max_doppler",
    "noise_variance",
]
