"""How well a burst explains its samples, for the choice between starts that tie."""

from __future__ import annotations

import numpy as np

from dfbe._burst import Burst
from dfbe._receiver.conditioning import View, find_disturbance
from dfbe._receiver.plan import Options
from dfbe.channel import apply_taps

_OUTLIER = 8.0  # noise variances, which one sample in 3000 passes


def strict_snr_db(burst: Burst, options: Options, view: View, begin: int) -> float:
    """Return the burst's SNR with its outliers counted as noise.

    The estimator passes over them as clicks, but a frame that is placed a period off differs from
    its samples at only a few known symbols. What the burst leaves is first rid of DC and tones,
    and of the clicks that stood out of the samples themselves. `view` starts at sample `begin`.
    """
    samples = view.samples
    sps, branches = options.sps, options.branches
    sent, taps = options.frame.modulate(burst.bits), burst.taps.astype(np.complex128)
    expected = apply_taps(sent, taps, guard=True, branches=sps * branches).reshape(-1, branches)
    times = np.arange(samples.shape[1]) + begin - burst.taps_start
    inside = (times >= 0) & (times < len(expected))
    carrier = np.exp(2j * np.pi * burst.cfo / sps * times[inside])
    residual = np.ascontiguousarray(samples[:, inside] - expected[times[inside]].T * carrier)
    if not residual.size or not burst.noise_var:
        return burst.snr_db
    if view.disturbance is not None:
        lines = find_disturbance(residual, sps, keeps_clicks=True)
        if lines is not None:
            residual -= lines
        residual[(samples == view.disturbance)[:, inside] & (samples[:, inside] != 0)] = 0
    squares = np.abs(residual) ** 2
    excess = np.mean(np.maximum(squares / burst.noise_var - _OUTLIER, 0))
    return float(burst.snr_db - 10 * np.log10(1 + excess))
