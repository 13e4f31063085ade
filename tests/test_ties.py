"""The choice between frame starts that the known symbols cannot tell apart."""

import numpy as np
import pytest
from links import gaussian

import dfbe
from dfbe import channel, sequences
from dfbe._receiver.conditioning import View
from dfbe._receiver.plan import Options
from dfbe._receiver.residual import strict_snr_db


@pytest.mark.parametrize(("sps", "branches"), [(1, 1), (2, 1), (2, 3)])
def test_only_outliers_lower_the_snr(rng, sps, branches):
    frame = dfbe.Frame.with_preamble(sequences.m_sequence(127), 1000, "qpsk")
    pulses = np.zeros(len(frame) * sps, complex)
    pulses[::sps] = frame.modulate(rng.integers(2, size=frame.bit_count))
    clean = [np.convolve(np.pad(pulses, 40), taps) for taps in gaussian(rng, (branches, 3 * sps))]
    samples = channel.apply_carrier_offset(np.array(clean), 0.003 / sps)
    samples += 0.05 * gaussian(rng, samples.shape)
    receiver = dfbe.Receiver(frame, sps=sps, branches=branches)
    burst = receiver.demodulate(samples.T if branches > 1 else samples[0])
    options = Options(frame, sps, None, None, 0.01, "beam", branches)
    view = View(samples, None, range(samples.shape[1]))
    assert strict_snr_db(burst, options, view, 0) == pytest.approx(burst.snr_db, abs=0.1)

    samples[0, 500] += 30
    added = 30**2 / (samples.size * burst.noise_var)
    lowered = burst.snr_db - 10 * np.log10(1 + added)
    assert strict_snr_db(burst, options, view, 0) == pytest.approx(lowered, abs=0.7)
