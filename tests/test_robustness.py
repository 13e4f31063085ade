"""Signals and channels at the edge of the numerics."""

import numpy as np
import pytest
from links import OUTPUTS, TAPS, draw, gaussian, join

import dfbe

SILENCE = 100_000
SETTLE = 32  # symbols next to a disturbance that may be lost with it

AWKWARD_CHANNELS = {
    "one-tap": [0.6 - 0.8j],
    "leading-zeros": [0, 0, 0, *TAPS],
    "trailing-zeros": [*TAPS, 0, 0, 0],
    "pure-delay": [0, 0, 0, 0, 1j],
    "maximum-phase": TAPS[::-1],
    "spectral-null": [1, 1],
    "proakis-c": [0.227, 0.460, 0.688, 0.460, 0.227],
}


def finite_indices(results):
    """The indices among all OUTPUTS, once every output is seen to be finite."""
    for name, result in zip(OUTPUTS, results, strict=True):
        assert np.isfinite(result).all(), name
    assert (results[OUTPUTS.index("sinr")] >= 0).all()
    return results[OUTPUTS.index("indices")]


@pytest.mark.parametrize("noise_var", [1e-3, 0])
@pytest.mark.parametrize("lead", [0, 500], ids=["before", "inside"])
def test_recovers_from_silence(rng, method, dtype, lead, noise_var):
    link = draw(rng, 500, taps=TAPS, snr_db=30)
    equalizer = link.equalizer(method=method, dtype=dtype, noise_var=noise_var, output=OUTPUTS)
    blocks = link.samples[:lead], np.zeros(SILENCE), link.samples
    indices = finite_indices(join([*map(equalizer.process, blocks), equalizer.flush()]))
    assert len(indices) == lead + SILENCE + 500
    np.testing.assert_array_equal(indices[:lead][:-SETTLE], link.indices[:lead][:-SETTLE])
    np.testing.assert_array_equal(indices[-500:][SETTLE:], link.indices[SETTLE:])


@pytest.mark.parametrize("noise_var", [1e-3, 0])
@pytest.mark.parametrize("start", [0, 700], ids=["before", "inside"])
def test_recovers_from_zero_taps(rng, method, dtype, start, noise_var):
    taps = np.tile(TAPS, (3000, 1))
    taps[start : start + 1500] = 0
    link = draw(rng, 3000, taps=taps, noise_var=noise_var)
    equalizer = link.equalizer(method=method, dtype=dtype, output=OUTPUTS)
    wrong = np.flatnonzero(finite_indices(link.stream(equalizer, [256] * 10)) != link.indices)
    assert start - SETTLE <= wrong.min()
    assert wrong.max() < start + 1500 + SETTLE


@pytest.mark.parametrize("noise_var", [0.1, 0])
def test_no_channel_at_all(rng, method, dtype, noise_var):
    results = dfbe.equalize(
        gaussian(rng, 600),
        "16qam",
        taps=[0, 0, 0],
        noise_var=noise_var,
        method=method,
        dtype=dtype,
        output=OUTPUTS,
    )
    assert set(finite_indices(results)) <= set(range(16))
    assert results[OUTPUTS.index("sinr")].max() < 1e-3


def test_recovers_from_an_impulse(rng, method, dtype):
    link = draw(rng, 2000, taps=TAPS, snr_db=30)
    link.samples[1000] = 1e9
    indices = finite_indices(link.equalize(method=method, dtype=dtype, output=OUTPUTS))
    wrong = np.flatnonzero(indices != link.indices)
    assert np.abs(wrong - 1000).max(initial=0) < 300


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1e-3, 32767, 1e6, 1e9])
@pytest.mark.parametrize("taps", [TAPS, None], ids=["fixed", "fading"])
def test_scale_does_not_matter(rng, method, dtype, taps, scale):
    # A second branch keeps zero forcing on a fading channel from amplifying the rounding.
    branches = 2 if taps is None and method.startswith("zf") else 1
    link = draw(rng, 1000, "16qam", taps=taps, snr_db=16, branches=branches)
    options = {"method": method, "dtype": dtype, "output": ("indices", "soft", "sinr")}
    indices, soft, sinr = link.equalize(**options)
    scaled = link.equalize(
        samples=link.samples * scale,
        taps=link.taps * scale,
        noise_var=link.noise_var * scale**2,
        **options,
    )
    np.testing.assert_array_equal(scaled[0], indices)
    np.testing.assert_allclose(scaled[1], soft, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(scaled[2], sinr, rtol=1e-3, atol=1e-3)


def test_scale_may_jump_within_a_stream(rng, method, dtype):
    scale = np.repeat([1e-9, 1e9, 1, 1e-9], 400)
    link = draw(rng, 1600, taps=TAPS * scale[:, None], noise_var=1e-3 * scale**2)
    indices = finite_indices(link.equalize(method=method, dtype=dtype, output=OUTPUTS))
    np.testing.assert_array_equal(indices, link.indices)


@pytest.mark.parametrize("noise_var", [0, 1e-30])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_no_noise(rng, method, dtype, scale, noise_var):
    link = draw(rng, 1000, taps=TAPS * scale, noise_var=noise_var)
    indices = finite_indices(link.equalize(method=method, dtype=dtype, output=OUTPUTS))
    np.testing.assert_array_equal(indices, link.indices)


def test_overwhelming_noise(rng, method, dtype):
    link = draw(rng, 1000, "16qam", snr_db=-100)
    indices = finite_indices(link.equalize(method=method, dtype=dtype, output=OUTPUTS))
    assert set(indices) <= set(range(16))


@pytest.mark.parametrize("noise_var", [1e-4, 0])
@pytest.mark.parametrize("channel", AWKWARD_CHANNELS)
def test_awkward_channels(rng, method, dtype, channel, noise_var):
    if method == "zf":  # it lifts the noise of Proakis C by 50 dB
        noise_var *= 1e-4
    link = draw(rng, 1000, "bpsk", taps=AWKWARD_CHANNELS[channel], noise_var=noise_var, guard=True)
    results = link.equalize(method=method, dtype=dtype, output=OUTPUTS)
    np.testing.assert_array_equal(finite_indices(results), link.indices)


@pytest.mark.parametrize("noise_var", [1e-4, 0])
def test_symbols_that_never_arrived_do_not_spoil_the_rest(rng, method, dtype, noise_var):
    link = draw(rng, 500, taps=AWKWARD_CHANNELS["leading-zeros"], noise_var=noise_var)
    indices = finite_indices(link.equalize(method=method, dtype=dtype, output=OUTPUTS))
    np.testing.assert_array_equal(indices[:-3], link.indices[:-3])


@pytest.mark.parametrize(
    "points",
    [[-3, -1, 1, 3], [0, 1], [0, 1, 2, 3], [1 + 1j, 1 + 2j], [1e-6, -1e-6], [1e6j, -1e6j]],
    ids=str,
)
def test_points_are_used_as_given(rng, method, dtype, points):
    link = draw(rng, 1000, points, taps=TAPS, snr_db=35)
    symbols, soft = link.equalize(method=method, dtype=dtype, output=("symbols", "soft"))
    np.testing.assert_array_equal(symbols, np.array(points, dtype)[link.indices])
    assert abs(np.mean(soft - symbols)) < 0.02 * np.abs(points).max()


def test_mean_of_the_points_costs_nothing(rng, method):
    link = draw(rng, 20_000, [-0.5, 0.5], taps=TAPS, snr_db=5)
    centred = link.errors(method=method)
    link.constellation = [0, 1]
    link.samples += np.convolve(np.full(20_000, 0.5), TAPS)[:20_000]
    assert link.errors(method=method) <= 1.1 * centred


def test_floating_point_mode_is_left_alone(rng, method):
    draw(rng, 1000).equalize(method=method)
    subnormal = np.float32(1e-38) / np.float32(16)
    assert subnormal * np.float32(16) > 0
