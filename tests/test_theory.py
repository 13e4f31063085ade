"""Predictions against dense equations, textbook closed forms and simulations."""

import math

import numpy as np
import pytest
import reference
from scipy import integrate, special

import dfbe
from dfbe import channel, theory

TAPS = np.array([0.3 - 0.2j, 0.7 + 0.1j, -0.1 + 0.5j, 0.25j])


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def q_function(x):
    return special.erfc(x / np.sqrt(2)) / 2


def dense_filters(H, window):
    """Row k is the paper's unbiased filter for symbol k, acting on the samples."""
    rows = []
    for k in range(H.shape[1]):
        H_k = H[:, k : k + window]
        X = H_k.conj().T @ H_k
        w = np.linalg.solve(X[:, 1:] @ X[:, 1:].conj().T + X, X[:, 0])
        rows.append((H_k @ w).conj() / np.vdot(w, X[:, 0]))
    return np.array(rows)


def dense_achieved_sinr(H, window):
    filters = dense_filters(H, window)
    return 1 / np.sum(np.abs(np.hstack([np.triu(filters @ H, 1), filters])) ** 2, axis=1)


def fixed_model(noise_var, n_symbols):
    return reference.whitened_model(np.zeros(n_symbols + 3), TAPS, noise_var, n_symbols)[1]


@pytest.mark.parametrize("window", [1, 2, 4, 7, 40])
@pytest.mark.parametrize(
    ("n", "length", "guard", "branches"),
    [(17, 4, True, 1), (17, 4, False, 1), (12, 3, True, 2), (6, 1, False, 1), (6, 5, True, 1)],
)
def test_sinr_equals_dense_equations(n, length, guard, branches, window):
    rng = np.random.default_rng(1)
    shape = (n, branches) if branches > 1 else (n,)
    taps, noise_var = gaussian(rng, 2, *shape, length), rng.uniform(0.1, 0.5, shape)
    options = {"guard": guard, "branches": branches}
    published = theory.sinr(taps, noise_var, window=window, **options)
    achieved = theory.sinr(taps, noise_var, window=window, leakage=True, **options)
    alone = theory.matched_filter_sinr(taps, noise_var, **options)
    for frame in range(2):
        symbols = n - guard * (length - 1)
        r, H = reference.whitened_model(np.zeros(shape), taps[frame], noise_var, symbols)
        expected = reference.aml(r, H, np.array([1, -1]), window).sinr
        np.testing.assert_allclose(published[frame], expected, rtol=1e-7)
        np.testing.assert_allclose(achieved[frame], dense_achieved_sinr(H, window), rtol=1e-7)
        np.testing.assert_allclose(alone[frame], np.sum(np.abs(H) ** 2, axis=0))


@pytest.mark.parametrize("leakage", [False, True])
def test_fixed_taps_give_the_value_inside_a_long_frame(leakage):
    taps = gaussian(np.random.default_rng(2), 3, 1, 4)
    noise_var = np.array([0.1, 0.01])[:, None, None]
    fixed = theory.sinr(taps, noise_var, window=5, leakage=leakage)
    assert fixed.shape == (2, 3, 1)
    assert theory.sinr(taps[2, 0], 0.01, window=5, leakage=leakage).shape == ()
    rows = np.broadcast_to(taps, (3, 9000, 4))
    inside = theory.sinr(rows, noise_var, window=5, leakage=leakage)[..., :-12]
    np.testing.assert_allclose(inside, np.broadcast_to(fixed, inside.shape), rtol=1e-9)


@pytest.mark.parametrize("shape", [(6000, 5), (60, 132, 5)])
def test_sinr_equals_the_equalizers(shape):
    taps = gaussian(np.random.default_rng(3), *shape)
    options = {"taps": taps, "noise_var": 0.05, "guard": True}
    expected = dfbe.equalize(
        np.zeros(shape[:-1]), "qpsk", method="aml", output="sinr", dtype=complex, **options
    )
    np.testing.assert_allclose(theory.sinr(**options), expected, rtol=1e-8)


def unlimited_sinr(taps, noise_var):
    spectrum = np.abs(np.fft.fft(taps, 4096)) ** 2
    return np.expm1(np.log1p(spectrum / noise_var).mean(axis=-1))


@pytest.mark.parametrize("leakage", [False, True])
def test_long_window_reaches_the_infinite_mmse_dfe(leakage):
    found = theory.sinr(TAPS, 0.05, window=200, leakage=leakage)
    assert found == pytest.approx(unlimited_sinr(TAPS, 0.05))


@pytest.mark.parametrize(("name", "noise_var", "window"), [("qpsk", 0.1, 8), ("8psk", 0.03, 4)])
def test_matches_simulation_with_correct_feedback(name, noise_var, window):
    rng = np.random.default_rng(4)
    points = dfbe.Constellation(name).points
    H = fixed_model(noise_var, 40)
    filters = dense_filters(H, window)
    sent = rng.choice(points, (5000, 40))
    soft = (sent @ H.T + gaussian(rng, 5000, 43)) @ filters.T - sent @ np.tril(filters @ H, -1).T
    achieved = theory.sinr(
        np.tile(TAPS, (43, 1)), noise_var, window=window, leakage=True, guard=True
    )
    assert np.mean(np.abs(soft - sent) ** 2 * achieved) == pytest.approx(1, abs=0.015)
    errors = np.sum(points[np.abs(soft[..., None] - points).argmin(axis=-1)] != sent)
    expected = 5000 * theory.symbol_error_rate(achieved, name).sum()
    # The residual interference is only roughly Gaussian.
    assert abs(errors - expected) < 0.05 * expected + 5 * np.sqrt(expected)


@pytest.mark.parametrize("size", [2, 4, 8, 64])
@pytest.mark.parametrize("sinr", [0, 0.3, 10, 300])
def test_psk_rate_is_the_integral(size, sinr):
    gain = math.sin(math.pi / size) ** 2
    area, _ = integrate.quad(
        lambda t: math.exp(-gain * sinr / math.sin(t) ** 2),
        0,
        math.pi * (size - 1) / size,
        epsabs=0,
    )
    found = theory.symbol_error_rate(sinr, f"{size}psk")
    assert found == pytest.approx(area / math.pi, rel=1e-7, abs=0)


@pytest.mark.parametrize("name", ["4pam", "16qam", "64qam"])
def test_grid_rates_equal_sums_over_decision_cells(name):
    points, sinr = dfbe.Constellation(name).points, 6.0
    chances = np.ones((len(points), len(points)))
    for axis in (points.real, points.imag):
        levels, cell = np.unique(axis, return_inverse=True)
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        chances *= -np.diff(q_function((edges - axis[:, None]) * np.sqrt(2 * sinr)))[:, cell]
    labels = range(len(points))
    wrong = np.array([[(i ^ j).bit_count() for j in labels] for i in labels])
    assert theory.symbol_error_rate(sinr, name) == pytest.approx(1 - np.diag(chances).mean())
    expected = np.sum(chances * wrong) / (len(points) * math.log2(len(points)))
    assert theory.bit_error_rate(sinr, name) == pytest.approx(expected)
    assert theory.bit_error_rate([0, np.inf], name) == pytest.approx([0.5, 0])


@pytest.mark.parametrize("fading", [False, True])
@pytest.mark.parametrize(
    ("name", "noise_var"), [("bpsk", 0.4), ("qpsk", 0.2), ("8psk", 0.5), ("16qam", 0.1)]
)
def test_one_tap_equalizer_has_the_closed_form_ber(name, noise_var, fading):
    rng = np.random.default_rng(5)
    points, n = dfbe.Constellation(name), 100_000
    bits = rng.integers(2, size=n * points.bits_per_symbol)
    gains = gaussian(rng, n) if fading else np.full(n, 0.6 - 0.8j)
    samples = gains * points.modulate(bits) + np.sqrt(noise_var) * gaussian(rng, n)
    decided = dfbe.equalize(samples, name, taps=gains[:, None], noise_var=noise_var, output="bits")
    if fading:
        expected = theory.rayleigh_matched_filter_bound(1, noise_var, name)
    else:
        expected = theory.bit_error_rate(1 / noise_var, name)
    assert abs(np.mean(decided != bits) - expected) < 5 * np.sqrt(expected / n)


@pytest.mark.parametrize("length", [1, 2, 5, 20])
def test_rayleigh_bound_is_maximal_ratio_combining(length):
    noise_var = np.array([1e4, 3, 0.1, 1e-4])
    mu = np.sqrt(1 / (1 + length * noise_var))
    series = sum(math.comb(length - 1 + k, k) * ((1 + mu) / 2) ** k for k in range(length))
    found = theory.rayleigh_matched_filter_bound(length, noise_var, "bpsk")
    np.testing.assert_allclose(found, ((1 - mu) / 2) ** length * series, rtol=1e-9)


def test_rayleigh_bound_with_unequal_powers():
    powers = np.array([0.7, 0.4])
    single = (1 - np.sqrt(powers / (powers + 0.1))) / 2
    expected = (powers[0] * single[0] - powers[1] * single[1]) / (powers[0] - powers[1])
    found = theory.rayleigh_matched_filter_bound([0.7, 0, 0.4], 0.1, "bpsk")
    assert found == pytest.approx(expected)


def test_average_leaves_out_the_tail():
    taps = gaussian(np.random.default_rng(6), 2, 15, 4)
    found = theory.average_bit_error_rate(taps, 0.5, "qpsk", window=5, guard=True)
    for frame in range(2):
        r, H = reference.whitened_model(np.zeros(15), taps[frame], 0.5, 12)
        gamma = reference.aml(r, H, np.array([1, -1]), 5).sinr[:9]
        assert found[frame] == pytest.approx(np.mean(1 - (1 - q_function(np.sqrt(gamma))) ** 2) / 2)


def test_high_snr_formulas():
    assert theory.high_snr_sinr([3, 4j, 5], 0.5, window=2) == pytest.approx(25)
    assert theory.high_snr_sinr([3, 4j, 5], 0.5, window=10) == pytest.approx(10)
    found = theory.diversity_bound(3, 1e-3, "qpsk", window=4, theta=np.pi / 6)
    assert found == pytest.approx(0.5 * (500 / 3) ** -3, rel=1e-9)


def test_diversity_bound_is_the_high_snr_mean_of_its_exponential():
    taps = channel.fading_taps(1, 2, doppler=0, frames=200_000, rng=7)
    mean = np.mean(np.exp(-theory.high_snr_sinr(taps, 0.01)) / 2)
    # The exact mean has 1 + x where the bound has x = 12.5.
    assert theory.diversity_bound(2, 0.01, "bpsk") == pytest.approx(mean * 1.08**2, rel=0.08)


@pytest.mark.parametrize(
    ("method", "counts"),
    [
        ("aml", (8000 + 3400 + 370 + 14, 2000 + 4200 - 790 + 18)),
        ("lmmse", (8000 + 3000 + 340, 2000 + 4200 - 430 - 29)),
        ("dfe", (8512 + 4872 + 476, 2128 + 4872 + 686 + 6)),
        ("bad", (17024 + 9744 + 952, 4256 + 9744 + 1372 + 12)),
    ],
)
def test_operation_counts(method, counts):
    assert theory.operation_counts(method, 5) == counts


@pytest.mark.parametrize(("noise_var", "loss_db"), [(0.1, 1), (0.01, 0.1), (0.05, 1e-3)])
def test_smallest_window(noise_var, loss_db):
    H = fixed_model(noise_var, 60)
    needed = unlimited_sinr(TAPS, noise_var) * 10 ** (-loss_db / 10)
    expected = next(w for w in range(1, 56) if dense_achieved_sinr(H, w)[0] >= needed)
    assert theory.smallest_window(TAPS, noise_var, loss_db) == expected


def test_smallest_window_averages_the_loss_in_db():
    taps = gaussian(np.random.default_rng(8), 50, 1, 3)
    window = theory.smallest_window(taps, 0.05, 0.1)

    def loss(window):
        ratio = unlimited_sinr(taps, 0.05) / theory.sinr(taps, 0.05, window=window, leakage=True)
        return 10 * np.log10(ratio).mean()

    assert loss(window) <= 0.1 < loss(window - 1)


def test_silent_channel():
    assert theory.sinr(np.zeros(3), 1, leakage=True) == 0
    assert theory.smallest_window(np.zeros(3), 1, 0.1) == 1


@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        (theory.sinr, (TAPS, 0), {}, "noise_var is 0"),
        (theory.sinr, (TAPS, 1e-30), {}, "noise_var must be at least"),
        (theory.sinr, ([1, np.nan], 1), {}, r"taps\[1\] is nan"),
        (theory.sinr, ([], 1), {}, "taps must have shape"),
        (theory.sinr, (np.ones((3, 2)), [1, 1]), {}, "noise_var must broadcast"),
        (theory.sinr, (np.ones((3, 4)), 1), {"guard": True}, "got 3 rows"),
        (theory.sinr, (np.ones((3, 4)), 1), {"branches": 2}, "branches=2"),
        (theory.sinr, (TAPS, 1), {"window": 0}, "window must be"),
        (theory.symbol_error_rate, (-3, "bpsk"), {}, "not dB"),
        (theory.bit_error_rate, (1, [0, 1]), {}, "constellation must be a named"),
        (theory.diversity_bound, (5, 0.1, "16qam"), {}, "must be PSK"),
        (theory.diversity_bound, (5, 0.1, "bpsk"), {"window": 3}, "window must be at least"),
        (theory.diversity_bound, (5, 0.1, "bpsk"), {"theta": 90}, "theta must be"),
        (theory.rayleigh_matched_filter_bound, ([0, -3], 0.1, "bpsk"), {}, "not dB"),
        (theory.operation_counts, ("beam", 5), {}, "method must be one of"),
        (theory.operation_counts, ("aml", 5), {"feedback": 2}, "feedback must be None"),
        (theory.operation_counts, ("aml", 5), {"window": 1}, "window must be long enough"),
        (theory.smallest_window, (TAPS, 0.1, 0), {}, "loss_db is 0"),
        (theory.smallest_window, ([1, 1], 1e-9, 1e-3), {}, "loss_db must be at least"),
    ],
)
def test_bad_arguments(function, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments, **options)
