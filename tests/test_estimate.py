"""Least-squares estimates against dense solutions built sample by sample."""

import numpy as np
import pytest
from scipy.signal import windows

import dfbe
from dfbe import channel, estimate

BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1.0])
LAYOUT = np.concatenate([BARKER, *[np.append(np.full(32, np.nan), BARKER)] * 4])
TAPS = np.array([0.3 - 0.2j, 0.7 + 0.1j, -0.1 + 0.5j, 0.2j, -0.15])


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def complex_layout(rng):
    return LAYOUT * np.exp(2j * np.pi * rng.random(len(LAYOUT)))


def filled(known, rng, frames=()):
    return np.where(np.isnan(known), rng.choice([-1, 1], (*frames, known.shape[-1])), known)


def dense_model(known, length, n, doppler, size):
    """Return the usable samples, their matrix and the basis."""
    basis = windows.dpss(n, n * doppler, size).T if doppler else np.ones((n, 1))
    rows, matrix = [], []
    for t in range(n):
        symbols = [known[t - lag] if 0 <= t - lag < len(known) else 0 for lag in range(length)]
        if not np.isnan(symbols).any():
            rows.append(t)
            matrix.append(np.kron(basis[t], symbols))
    return rows, np.array(matrix), basis


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize(("doppler", "size"), [(0, 1), (1e-4, 2), (0.0093, 5)])
def test_equals_dense_solution(doppler, size, guard):
    rng = np.random.default_rng(1)
    known, n = complex_layout(rng), len(LAYOUT) + 4 * guard
    samples = gaussian(rng, n)
    options = {"doppler": doppler, "basis_size": size, "guard": guard}
    found = estimate.least_squares(samples, known, 5, **options)

    rows, matrix, basis = dense_model(known, 5, n, doppler, size)
    coefficients, residual, _, _ = np.linalg.lstsq(matrix, samples[rows], rcond=None)
    taps = basis @ coefficients.reshape(size, 5)
    np.testing.assert_allclose(found.taps, taps if doppler else taps[0], atol=1e-9)
    np.testing.assert_allclose(found.noise_var, residual[0] / (len(rows) - 5 * size))

    inner = 0.3 * np.linalg.inv(matrix.conj().T @ matrix)
    spread = [np.kron(row, np.eye(5)) for row in basis]
    expected = np.array([each @ inner @ each.T for each in spread])
    covariance = estimate.error_covariance(known, 5, 0.3, **options)
    np.testing.assert_allclose(covariance, expected if doppler else expected[0], atol=1e-9)


@pytest.mark.parametrize("doppler", [0, 0.0093])
def test_errors_have_the_predicted_statistics(doppler):
    rng = np.random.default_rng(2)
    known, frames = complex_layout(rng), 4000
    clean = channel.apply_taps(filled(known, rng, (frames,)), TAPS, guard=True)
    samples = clean + np.sqrt(0.5) * gaussian(rng, *clean.shape)
    found = estimate.least_squares(samples, known, 5, doppler=doppler, guard=True)
    predicted = estimate.error_covariance(known, 5, 0.5, doppler=doppler, guard=True)

    errors = found.taps[:, ::14] - TAPS
    measured = np.einsum("fna,fnb->nab", errors, errors.conj()) / frames
    predicted = predicted.reshape(-1, 5, 5)[::14]
    deviation = np.sqrt(np.einsum("naa,nbb->nab", predicted, predicted).real / frames)
    assert np.all(np.abs(measured - predicted) < 5 * deviation)
    # Each variance has at least 23 degrees of freedom, so their mean is good to 0.33%.
    assert found.noise_var.mean() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("doppler", [1e-4, 1e-3, 0.0093])
def test_default_basis_follows_jakes_fading(doppler):
    rng = np.random.default_rng(3)
    taps = channel.fading_taps(197, 5, doppler=doppler, frames=300, rng=rng)
    samples = channel.apply_taps(filled(LAYOUT, rng, (300,)), taps, guard=True)
    found = estimate.least_squares(samples, LAYOUT, 5, doppler=doppler, guard=True)
    assert 5 * np.mean(np.abs(found.taps - taps) ** 2) < 4e-3


def test_default_basis_shrinks_to_what_the_pilots_support():
    def covariance(pilots, size):
        known = np.full(197, np.nan)
        known[pilots] = 1
        return estimate.error_covariance(known, 1, 1, doppler=0.0093, basis_size=size)

    everywhere = np.arange(197)
    np.testing.assert_allclose(covariance(everywhere, None), covariance(everywhere, 6))
    five_pairs = np.add.outer([8, 53, 98, 143, 188], [0, 1])
    np.testing.assert_allclose(covariance(five_pairs, None), covariance(five_pairs, 5))


@pytest.mark.parametrize("doppler", [0, 0.002])
@pytest.mark.parametrize("branches", [1, 2])
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_result_goes_into_equalize(batch, branches, doppler):
    rng = np.random.default_rng(4)
    symbols = filled(LAYOUT, rng, batch)
    taps = TAPS if branches == 1 else np.stack([TAPS, 1j * TAPS[::-1]])
    options = {"guard": True, "branches": branches}
    samples = channel.add_noise(channel.apply_taps(symbols, taps, **options), 25, rng=rng)
    found = estimate.least_squares(samples, LAYOUT, 5, doppler=doppler, **options)
    rows = (197,) if doppler else (1,) * bool(batch)
    assert found.taps.shape == (*batch, *rows, *taps.shape)
    assert found.noise_var.shape == (*batch, *(1,) * bool(batch), *taps.shape[:-1])
    decided = dfbe.equalize(
        samples, "bpsk", taps=found.taps, noise_var=found.noise_var, known=LAYOUT, **options
    )
    np.testing.assert_array_equal(decided, symbols)


@pytest.mark.parametrize("layouts", [(), (3,), (2, 1), (2, 3)])
def test_frames_and_branches_are_independent(layouts):
    rng = np.random.default_rng(5)
    known = LAYOUT * np.exp(2j * np.pi * rng.random((*layouts, 193)))
    samples = gaussian(rng, 2, 3, 193, 2)
    found = estimate.least_squares(samples, known, 3, doppler=0.004, branches=2)
    for i, j, b in np.ndindex(2, 3, 2):
        own = np.broadcast_to(known, (2, 3, 193))[i, j]
        alone = estimate.least_squares(samples[i, j, :, b], own, 3, doppler=0.004)
        np.testing.assert_allclose(found.taps[i, j, :, b], alone.taps, atol=1e-12)
        np.testing.assert_allclose(found.noise_var[i, j, 0, b], alone.noise_var)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_single_precision_at_any_scale(scale):
    samples = gaussian(np.random.default_rng(6), 193)
    double = estimate.least_squares(samples, LAYOUT, 5)
    single = estimate.least_squares((scale * samples).astype(np.complex64), LAYOUT, 5)
    assert (single.taps.dtype, double.taps.dtype) == (np.complex64, np.complex128)
    np.testing.assert_allclose(single.taps, scale * double.taps, atol=1e-5 * scale)
    np.testing.assert_allclose(single.noise_var, scale**2 * double.noise_var, rtol=1e-5)


def test_empty_batch():
    assert estimate.least_squares(np.zeros((0, 193)), LAYOUT, 5).taps.shape == (0, 1, 5)


def test_changing_known_in_place_changes_the_result():
    known = LAYOUT.astype(complex)
    samples = np.convolve(np.nan_to_num(known), TAPS)
    np.testing.assert_allclose(estimate.least_squares(samples, known, 5, guard=True).taps, TAPS)
    known *= 2j
    found = estimate.least_squares(samples, known, 5, guard=True)
    np.testing.assert_allclose(found.taps, TAPS / 2j)


def preamble(count, n=193):
    return np.append(np.random.default_rng(7).choice([-1, 1], count), np.full(n - count, np.nan))


@pytest.mark.parametrize(
    ("known", "options", "message"),
    [
        (preamble(0), {}, "at least 6 samples.*got 0"),
        (preamble(5), {}, "at least 6 samples.*got 5"),
        (preamble(20), {"doppler": 0.0093}, "5 taps times 5 basis functions"),
        (preamble(65), {"doppler": 0.0093}, "spread through the frame.*gap is 128"),
        (np.append(np.nan, np.ones(192)), {}, "linearly dependent"),
        (np.zeros(193), {}, "linearly dependent"),
        (LAYOUT, {"guard": True}, "known must have one value for each of the 189"),
        (np.stack([LAYOUT] * 2), {}, r"known must .* got shape \(2, 193\)"),
        (LAYOUT + np.inf, {}, r"known\[0\] is inf"),
        (LAYOUT, {"doppler": -1}, "doppler is -1"),
        (LAYOUT, {"basis_size": 3}, "basis_size must be None or 1"),
        (LAYOUT, {"branches": 2}, r"samples must have shape \(..., n, 2\)"),
    ],
)
def test_bad_arguments(known, options, message):
    with pytest.raises(ValueError, match=message):
        estimate.least_squares(np.ones(193), known, 5, **options)


def test_bad_sample_is_located():
    samples = np.ones((2, 193))
    samples[1, 7] = np.nan
    with pytest.raises(ValueError, match=r"samples\[1, 7\] is nan"):
        estimate.least_squares(samples, LAYOUT, 5)


@pytest.mark.parametrize(("length", "doppler"), [(2, 0.01), (200, 0)])
def test_long_frames_are_refused(length, doppler):
    known = preamble(50_000, 50_000)
    with pytest.raises(ValueError, match="shorter pieces"):
        estimate.least_squares(known, known, length, doppler=doppler)
