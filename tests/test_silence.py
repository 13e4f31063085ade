"""Samples that are exactly zero: silence, or a pattern that the channel cancels."""

import numpy as np
import pytest
from links import OUTPUTS, TAPS, assert_identical, draw, fading_taps

import dfbe
from dfbe import channel

pytestmark = pytest.mark.parametrize("method", ["beam", "aml"])


@pytest.mark.parametrize("error", [0, 0.01], ids=["exact taps", "rough taps"])
@pytest.mark.parametrize("fades", [False, True], ids=["fixed", "fading"])
@pytest.mark.parametrize(
    ("constellation", "taps", "pattern"),
    [
        ("bpsk", [1j, 1j], [1, -1]),
        ("bpsk", [0, 1, 1], [1, -1]),
        ("bpsk", [1, 0, 0, 1], [1, 1, 1, -1, -1, -1]),
        ([1, 1j, -1, -1j], [1, -1j], [1, 1j, -1, -1j]),
    ],
    ids=str,
)
def test_a_cancelled_pattern_is_kept(rng, method, constellation, taps, pattern, fades, error):
    sent = np.resize(np.array(pattern, complex), 5000)
    gain = 2 + fading_taps(rng, (5000,), 1, 1e-3) / 2 if fades else np.ones(1)
    samples = np.convolve(sent, taps)[:5000] * gain[..., 0]
    assert not samples[3:].any()
    given = gain * taps * (1 + error * np.arange(len(taps)) / len(taps))
    decided = dfbe.equalize(samples, constellation, taps=given, noise_var=0.01, method=method)
    np.testing.assert_array_equal(decided[:-3], sent[:-3])


@pytest.mark.parametrize("branches", [1, 2])
@pytest.mark.parametrize("constellation", ["qpsk", "16qam", [0, 1]], ids=str)
@pytest.mark.parametrize("taps", [None, TAPS, [1j, 0, 0]], ids=["fading", "fixed", "one path"])
def test_block_sizes_do_not_matter(rng, method, taps, constellation, branches):
    link = draw(rng, 9000, constellation, taps=taps, length=5, branches=branches)
    link.samples[700:5500] = link.samples[7000:7300] = link.samples[8000::9] = 0
    if taps is not None and branches > 1:
        link.taps = np.tile(link.taps, (branches, 1))
    options = {"method": method, "output": OUTPUTS}
    streamed = link.stream(link.equalizer(**options), rng.integers(0, 700, 20))
    assert_identical(streamed, link.equalize(**options))


def test_fixed_taps_equal_repeated_rows(rng, method):
    link = draw(rng, 9000, taps=TAPS)
    link.samples[1000:8000] = 0
    options = {"method": method, "output": OUTPUTS}
    repeated = link.equalize(taps=np.tile(TAPS, (9000, 1)), **options)
    assert_identical(repeated, link.equalize(**options))


def test_silence_settles_on_one_point(rng, method):
    taps = channel.fading_taps(20_000, 5, doppler=1e-3, rng=rng)
    indices = dfbe.equalize(
        np.zeros(20_000), "qpsk", taps=taps, noise_var=0.03, method=method, output="indices"
    )
    assert np.bincount(indices).max() > 0.9 * 20_000
