"""dfbe.channel against closed forms, np.convolve and direct sums."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

from dfbe.channel import DelayLine, Fading, add_noise, apply_taps, fading_taps, noise_variance

AUTOCORRELATION = {
    "jakes": lambda cycles: special.j0(2 * np.pi * cycles),
    "gaussian": lambda cycles: np.exp(-2 * np.pi**2 * (cycles / 2) ** 2),
}


def complex_normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def assert_rayleigh(values, tails):
    """Count independent unit-power values in both tails against the exponential law."""
    power = abs(values.ravel()) ** 2
    for p in tails:
        for count in (np.sum(power < -np.log1p(-p)), np.sum(power > -np.log(p))):
            assert abs(count - p * power.size) < 4 * np.sqrt(p * power.size)


@pytest.mark.parametrize("spectrum", AUTOCORRELATION)
@pytest.mark.parametrize("doppler", [0, 1e-4, 0.0093, 0.2, 0.5])
def test_covariance_over_frames(spectrum, doppler):
    h = fading_taps(132, [1], doppler=doppler, spectrum=spectrum, frames=8000, rng=1)[..., 0]
    lag = np.arange(132) - np.arange(132)[:, None]
    expected = AUTOCORRELATION[spectrum](doppler * lag)
    np.testing.assert_allclose(h.T @ h.conj() / len(h), expected, atol=0.05)
    np.testing.assert_allclose(h.T @ h / len(h), 0, atol=0.06)


@pytest.mark.parametrize("spectrum", AUTOCORRELATION)
@pytest.mark.parametrize("doppler", [0.004, 0.03, 0.1, 0.5])
def test_autocorrelation_over_time(spectrum, doppler):
    n = int(12_000 / min(doppler, 0.1))
    h = Fading([1], doppler=doppler, spectrum=spectrum, rng=2).generate(n)[:, 0]
    for lag in np.unique(np.round(np.linspace(0, 10, 48) / doppler).astype(int))[:24]:
        measured = np.vdot(h[: n - lag], h[lag:]) / (n - lag)
        assert abs(measured - AUTOCORRELATION[spectrum](doppler * lag)) < 0.035


@pytest.mark.parametrize("doppler", [1e-6, 1e-4])
def test_slow_fading_moves_at_the_right_rate(doppler):
    # J0 is 1 to within sampling error at these lags, so test the increments.
    expected = 2 - 2 * special.j0(2 * np.pi * doppler * 131)
    frames = fading_taps(132, [1], doppler=doppler, frames=4000, dtype=complex, rng=3)
    assert np.mean(abs(frames[:, 131] - frames[:, 0]) ** 2) == pytest.approx(expected, rel=0.07)
    stream = Fading(np.ones(200), doppler=doppler, dtype=complex, rng=3).generate(132)
    assert np.mean(abs(stream[131] - stream[0]) ** 2) == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("doppler", [1e-5, 1e-3, 0.02])
def test_stream_has_no_seams(doppler):
    h = Fading([1], doppler=doppler, dtype=complex, rng=4).generate(600_000)[:, 0]
    assert abs(np.diff(h, 2)).max() < 4 * (2 * np.pi * doppler) ** 2 + 1e-3 * doppler


def test_amplitudes_are_rayleigh_into_the_deep_tails():
    frames = fading_taps(3, np.ones(5), doppler=0.0093, frames=200_000, rng=5)
    assert_rayleigh(frames[:, 1], [0.3, 1e-2, 1e-3, 1e-4])
    stream = Fading([1], doppler=0.2, spectrum="gaussian", rng=5).generate(3_000_000)
    assert_rayleigh(stream[::6], [0.3, 1e-2, 1e-3, 1e-4])


@pytest.mark.parametrize("n", [10, 3000])  # a covariance factor, and a stream
def test_taps_branches_and_frames_are_independent(n):
    powers = [2, 0.5, 0, 0.1]
    h = fading_taps(n, powers, doppler=0.3, frames=60_000 // n, branches=2, rng=6)
    assert h.shape == (60_000 // n, n, 2, 4)
    rows = h.reshape(-1, 8)
    covariance = rows.T @ rows.conj() / len(rows)
    np.testing.assert_allclose(covariance, np.diag(powers * 2), rtol=0.03, atol=0.03)
    for shift in (1, 8):
        assert abs(np.mean(h[shift:] * h[:-shift].conj())) < 0.01


def test_a_tap_count_shares_unit_power():
    h = fading_taps(1, 4, doppler=0, frames=20_000, rng=7)
    np.testing.assert_allclose(np.mean(abs(h) ** 2, axis=(0, 1)), 0.25, rtol=0.03)


def test_rician_amplitudes():
    h = fading_taps(4, [2, 1], doppler=0.01, k_factor=3, frames=20_000, rng=8)[:, 2]
    assert stats.kstest(abs(h[:, 0]), stats.rice(np.sqrt(6), scale=0.5).cdf).pvalue > 1e-3
    assert stats.kstest(abs(h[:, 1]) ** 2, "expon").pvalue > 1e-3
    assert abs(h[:, 0].mean()) < 0.04


def test_line_of_sight_turns_at_its_doppler():
    model = {"doppler": 0.1, "k_factor": [0, np.inf], "los_doppler": -0.03, "rng": 9}
    for h in (fading_taps(50, [1, 4], **model), Fading([1, 4], **model).generate(50)):
        np.testing.assert_allclose(abs(h[:, 1]), 2, rtol=1e-6)
        np.testing.assert_allclose(h[1:, 1] / h[:-1, 1], np.exp(-0.06j * np.pi), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("doppler", [0, 1e-300, 1e-17, 1e-5, 1e-3, 0.05, 0.5])
def test_blocks_and_pickling_do_not_change_the_taps(doppler, dtype):
    model = {"doppler": doppler, "k_factor": 1, "los_doppler": 0.01, "branches": 2, "dtype": dtype}
    whole = Fading(3, **model, rng=10).generate(30_000)
    assert (whole.shape, whole.dtype) == ((30_000, 2, 3), dtype)
    shared = np.random.default_rng(10)
    fading, done = Fading(3, **model, rng=shared), 0
    for n in (0, 1, 19, 4076, 0, 4097, 1, 21_806):
        block = fading.generate(n)
        np.testing.assert_array_equal(block, whole[done : done + n])
        block[...] = 0
        done += n
        shared.random()
        if n == 19:
            fading = pickle.loads(pickle.dumps(fading))


def test_stream_memory_does_not_grow():
    fading = Fading(2, doppler=0.02, rng=11)
    tracemalloc.start()
    for _ in range(300):
        fading.generate(4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6  # 20 MB went by


@pytest.mark.parametrize("n", [0, 1, 132, 5000])
def test_a_seed_gives_the_same_taps_in_both_precisions(n):
    single = fading_taps(n, 3, doppler=0.1, rng=12)
    double = fading_taps(n, 3, doppler=0.1, rng=12, dtype=np.complex128)
    assert (single.shape, single.dtype, double.dtype) == ((n, 3), np.complex64, np.complex128)
    np.testing.assert_allclose(single, double, atol=1e-5)


@pytest.mark.parametrize("n", [1, 2, 50, 40_000])
def test_fixed_taps_convolve(n):
    symbols, taps = complex_normal(1, n), complex_normal(2, 4)
    full = np.convolve(symbols, taps)
    np.testing.assert_allclose(apply_taps(symbols, taps, guard=True), full)
    np.testing.assert_allclose(apply_taps(symbols, taps), full[:n])


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("branches", [1, 2])
@pytest.mark.parametrize("shape", [(9,), (0,), (0, 5), (400, 50), (2, 1, 17_000)])
def test_taps_are_indexed_by_received_sample(shape, branches, guard):
    symbols = complex_normal(3, *shape)
    n = shape[-1] + 2 * guard
    taps = complex_normal(4, *shape[:-1], n, branches, 3)
    expected = np.zeros(taps.shape[:-1], complex)
    for lag in range(3):
        k = np.arange(max(0, min(shape[-1], n - lag)))
        expected[..., k + lag, :] += taps[..., lag][..., k + lag, :] * symbols[..., k, None]
    if branches == 1:
        taps, expected = taps[..., 0, :], expected[..., 0]
    samples = apply_taps(symbols, taps, guard=guard, branches=branches)
    assert samples.shape == expected.shape
    np.testing.assert_allclose(samples, expected)


def test_taps_per_frame_set_the_precision():
    symbols, taps = complex_normal(5, 3, 20), complex_normal(6, 3, 1, 4).astype(">c8")
    samples = apply_taps(symbols, taps, guard=True)
    assert samples.dtype == np.complex64
    expected = [np.convolve(s, h[0]) for s, h in zip(symbols, taps, strict=True)]
    np.testing.assert_allclose(samples, expected, atol=1e-5)


def test_delay_line_joins_blocks_and_survives_errors():
    symbols, taps = complex_normal(7, 60), complex_normal(8, 60, 2, 5)
    line, cuts = DelayLine(5, branches=2), [0, 1, 3, 3, 22]
    for _ in range(2):
        blocks = []
        for s, h in zip(np.split(symbols, cuts), np.split(taps, cuts), strict=True):
            blocks.append(line.process(s, h))
            with pytest.raises(ValueError, match=r"symbols\[.*must be finite"):
                line.process([1, np.nan], taps[0])
        np.testing.assert_allclose(np.concatenate(blocks), apply_taps(symbols, taps, branches=2))
        line.reset()


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_is_white_circular_and_gaussian(dtype):
    clean = np.full(1_000_000, 2 - 1j, dtype)
    noisy = add_noise(clean, 13, signal_power=5, rng=13)
    assert noisy.dtype == dtype
    noise = (noisy - clean) / np.sqrt(5 * 10**-1.3)
    assert_rayleigh(noise, [0.3, 1e-2, 1e-3, 1e-4])
    assert stats.kstest(noise.imag[:100_000] * np.sqrt(2), "norm").pvalue > 1e-3
    for moment in (noise, noise**2, noise[1:] * noise[:-1].conj()):
        assert abs(moment.mean()) < 0.005


def test_snr_broadcasts():
    snr = np.array([[0], [20], [np.inf]])
    noise = add_noise(np.zeros((3, 20_000), np.float32), snr, rng=14)
    np.testing.assert_allclose(np.mean(abs(noise) ** 2, axis=1), [1, 0.01, 0], rtol=0.03)
    np.testing.assert_allclose(noise_variance(snr, signal_power=2), [[2], [0.02], [0]])
    assert type(noise_variance(10)) is float


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_from_a_generator_continues_across_blocks(dtype):
    rng = np.random.default_rng(15)
    blocks = [add_noise(np.zeros(n, dtype), 0, rng=rng) for n in (0, 1, 19, 9980)]
    whole = add_noise(np.zeros(10_000, dtype), 0, rng=15)
    np.testing.assert_allclose(np.concatenate(blocks), whole, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"n": -1}, ValueError),
        ({"n": 10.0}, TypeError),
        ({"frames": -1}, ValueError),
        ({"profile": 0}, ValueError),
        ({"profile": 5.0}, ValueError),
        ({"profile": []}, ValueError),
        ({"profile": [0, -3]}, ValueError),
        ({"profile": [1j]}, TypeError),
        ({"doppler": 10}, ValueError),
        ({"doppler": np.nan}, ValueError),
        ({"doppler": None}, TypeError),
        ({"los_doppler": -0.6}, ValueError),
        ({"spectrum": "flat"}, ValueError),
        ({"k_factor": -1}, ValueError),
        ({"k_factor": [1, 2]}, ValueError),
        ({"branches": 0}, ValueError),
        ({"dtype": float}, ValueError),
        ({"rng": "seed"}, TypeError),
    ],
)
def test_bad_fading_argument_is_named(change, error):
    with pytest.raises(error, match=f"^{next(iter(change))}( .*must.*got|.* is .*must)"):
        fading_taps(**{"n": 10, "profile": 3, "doppler": 0.01, **change})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: apply_taps(np.ones(9), np.ones((3, 9))), r"\(9, L\).*got shape \(3, 9\)"),
        (lambda: apply_taps(np.ones(9), np.ones((9, 3)), guard=True), r"\(11, L\)"),
        (lambda: apply_taps(np.ones(9), np.ones((9, 2, 3))), "branches=1"),
        (lambda: apply_taps([1], []), "taps must have shape"),
        (lambda: apply_taps(1, [1]), "symbols must have shape"),
        (lambda: apply_taps([1], [1, np.inf]), r"taps\[1\].*finite"),
        (lambda: apply_taps([1e300], np.ones(1, np.float32)), "overflow"),
        (lambda: DelayLine(3).process([1], [1, 2]), "channel_length=3"),
        (lambda: DelayLine(1).process([[1]], [1]), "1-D"),
        (lambda: add_noise([1, np.nan], 10), r"samples\[1\].*finite"),
        (lambda: add_noise([1], np.nan), "snr_db"),
        (lambda: add_noise([1], [1, 2]), "broadcast"),
        (lambda: add_noise([1], 0, signal_power=-1), "signal_power"),
    ],
)
def test_bad_signals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
