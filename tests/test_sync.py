"""The steps of csrc/sync and csrc/math: reading rows, and the search."""

import ctypes

import numpy as np
import pytest
from estimator_reference import gaussian, tap_powers
from probe import DATA, QPSK, assert_close
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter
from scipy.stats import beta


def set_source(p, samples, sps=1, origin=0, backwards=False):
    """`samples` is [time][antenna], and must outlast its use."""
    doubles = samples.dtype == np.complex128
    p.call("probe_set_source", samples, doubles, len(samples), sps, origin, backwards)


@pytest.mark.parametrize(("sps", "antennas"), [(1, 1), (2, 1), (3, 2)])
@pytest.mark.parametrize(("origin", "backwards"), [(7, False), (-5, False), (104, True)])
def test_rows_are_the_samples(new_probe, rng, dtype, sps, antennas, origin, backwards):
    p = new_probe(rows=112, branches=sps * antennas)
    samples = gaussian(rng, 101, antennas).astype(dtype)
    set_source(p, samples, sps, origin, backwards)
    p.set_planes("received", np.ones((p.branches, p.rows)))
    p.call("probe_read_source", 2.5, p.rows)

    expected = np.zeros((p.rows, p.branches), complex)
    for n in range(p.rows):
        start = origin + (-n if backwards else n) * sps
        if 0 <= start <= len(samples) - sps:
            expected[n] = samples[start : start + sps].ravel() / 2.5
    assert_close(p.planes("received").T, expected, 1e-6)


@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e30])
def test_a_sources_level_is_near_its_root_mean_square(new_probe, rng, dtype, size):
    p, samples = new_probe(rows=16), (size * gaussian(rng, 2000, 1)).astype(dtype)
    set_source(p, samples)
    assert_close(p.call("probe_source_level", 0, 2000, returns=ctypes.c_double), size, 0.1)


FIRST, DELAYS, ORIGIN = -6, 37, 10


def search(new_probe, rng, pilots, length, branches, offset, expected, reach, signal=1):
    """Search a frame with pilots at these places. Returns its delay, and a brute-force search."""
    p = new_probe(rows=16, branches=branches)
    sent, delay = rng.choice(QPSK, len(pilots)), int(rng.integers(FIRST, FIRST + DELAYS - length))
    taps = np.sqrt(tap_powers(rng, branches, length) + 0.5 / length)
    taps = taps * np.exp(2j * np.pi * rng.uniform(size=taps.shape))
    samples = 0.3 * gaussian(rng, len(sent) + 60, branches)
    for i, each in enumerate(taps):
        samples[ORIGIN + delay :, i][: len(sent) + length - 1] += signal * np.convolve(sent, each)
    samples *= np.exp(2j * np.pi * offset * np.arange(len(samples)))[:, None]
    samples *= 40.0 ** np.arange(branches)
    set_source(p, samples, origin=ORIGIN)
    known = np.where(pilots, sent, DATA).astype(np.complex64)
    p.call("probe_search", known, len(known), FIRST, DELAYS, length, expected, reach, 0.01)

    def powers(frequencies):
        """[frequency][branch][delay]"""
        k = np.flatnonzero(pilots)
        rows = samples[ORIGIN + FIRST + np.arange(DELAYS) + k[:, None]]
        replicas = sent[k] * np.exp(2j * np.pi * np.outer(frequencies, k))
        sums = np.einsum("fk,kdb->fbd", replicas.conj(), rows / p.array("search.unit", branches))
        return np.abs(sums) ** 2 / len(k)

    return p, delay, powers


PILOTS = {
    "preamble": np.arange(150) < 101,
    "midamble": (np.arange(150) >= 40) & (np.arange(150) < 127),
    "scattered": (np.arange(200) < 64) | (np.arange(200) % 45 < 13),
}


@pytest.mark.parametrize("pilots", PILOTS)
@pytest.mark.parametrize(
    ("length", "branches", "offset", "expected", "reach"),
    [
        (1, 1, 0.0, 0.0, 0.0),
        (3, 2, -0.13, -0.13, 0.0),
        (2, 1, 0.0123, 0.0, 0.02),
        (4, 3, 0.047, 0.05, 0.005),
        (3, 1, -0.071, 0.0, 0.1),
    ],
)
def test_the_search_is_a_correlation_at_every_delay_and_offset(
    new_probe, rng, pilots, length, branches, offset, expected, reach
):
    pilots = PILOTS[pilots]
    p, delay, powers = search(new_probe, rng, pilots, length, branches, offset, expected, reach)
    steps = p["search.steps"]
    assert p["search.sums"] == 1, "these pilots should be close enough to be summed coherently"
    found = p.array("search.power", (2 * steps + 1, branches, DELAYS))
    wanted = powers(expected + np.linspace(-reach, reach, 2 * steps + 1))
    assert_close(found[steps], wanted[steps], 1e-5)
    # Away from the expected offset, the carrier is taken as constant within a piece.
    assert_close(found, wanted, 0.1)

    span = np.ptp(np.flatnonzero(pilots))
    grid = expected + np.linspace(-reach, reach, 2001)
    best = grid[powers(grid)[..., delay - FIRST :][..., :length].sum(axis=(1, 2)).argmax()]
    assert p["search.guesses[j].delay"] == delay
    assert abs(p["search.guesses[j].frequency"] - best) < 0.03 / span
    assert abs(best - offset) < 0.2 / span


def test_the_search_adds_up_pilots_that_are_far_apart(new_probe, rng):
    pilots = np.arange(4000) % 500 < 40
    p, delay, _ = search(new_probe, rng, pilots, 3, 2, 0.011, 0.0, 0.02, signal=0.2)
    assert p["search.guesses[j].delay"] == delay
    assert abs(p["search.guesses[j].frequency"] - 0.011) < 0.1 / 40
    assert p["search.evidence"] > 10


RUNS = np.arange(12)[:, None] * 45 + np.arange(14)


def search_runs(new_probe, rng, branches, noise, fades, doppler):
    """Search runs of pilots through two taps at delay 5, which may turn from each run to the next.

    Also returns each run's correlation as [run][branch][delay], and the power at each delay.
    """
    p, sent = new_probe(rows=16, branches=branches), rng.choice(QPSK, RUNS.size * 4)
    known = np.full(len(sent), DATA, np.complex64)
    known[RUNS] = sent[RUNS]
    turns = rng.uniform(size=(len(sent) // 45 + 1 if fades else 1, 2, branches))
    taps = np.exp(2j * np.pi * turns)[np.arange(len(sent)) // 45 * fades]
    samples = noise * gaussian(rng, len(sent) + 60, branches)
    for tap in range(2):
        samples[ORIGIN + 5 + tap :][: len(sent)] += taps[:, tap] * sent[:, None]
    set_source(p, samples, origin=ORIGIN)
    p.call("probe_search", known, len(known), FIRST, DELAYS, 2, 0.0, 0.0, doppler)
    rows = samples[ORIGIN + FIRST + np.arange(DELAYS) + RUNS[..., None]]
    rows = rows / p.array("search.unit", branches)
    sums = np.einsum("rk,rkdb->rbd", sent[RUNS].conj(), rows)
    return p, sums, (np.abs(rows) ** 2).mean(axis=(0, 1, 3))


@pytest.mark.parametrize("branches", [2, 3])
@pytest.mark.parametrize(
    ("fades", "doppler", "short"), [(True, 0.01, True), (True, 1e-4, False), (False, 0.01, False)]
)
def test_the_search_takes_short_sums_in_fast_fading(
    new_probe, rng, branches, fades, doppler, short
):
    p, sums, _ = search_runs(new_probe, rng, branches, 1.6, fades, doppler)
    runs = 1 if short else 6  # as many as fit in the coherent length
    sums = sums.reshape(-1, runs, branches, DELAYS).sum(axis=1)
    assert (p["search.fades"], p["search.sums"]) == (short, len(sums))
    expected = (np.abs(sums) ** 2).sum(axis=0) / (runs * RUNS.shape[1])
    assert_close(p.array("search.power", expected.shape), expected, 1e-5)
    if short or not fades:
        assert p["search.guesses[j].delay"] == 5


@pytest.mark.parametrize(("branches", "noise"), [(1, 1.1), (2, 1.5), (3, 1.0)])
def test_the_searchs_evidence_is_the_tail_of_a_beta_variable(new_probe, rng, branches, noise):
    p, sums, levels = search_runs(new_probe, rng, branches, noise, True, 0.01)
    profile = (np.abs(sums) ** 2).sum(axis=(0, 1)) / RUNS.shape[1] / np.median(levels)
    scores, rows, terms = profile[1:] + profile[:-1], RUNS.size * branches, 2 * sums[..., 0].size
    share = min(scores.max() / rows, 0.95)  # correlations overlap, so it could pass 1
    tail = beta.logsf(share, terms, rows - terms) + np.log(len(scores))
    # Chernoff's bound leaves out a factor of the order of the root of the rows.
    assert 0 < -tail - p["search.evidence"] < np.log(rows) / 2 + 2


def test_the_searchs_evidence_bounds_the_chance_that_it_is_noise(new_probe, rng):
    """Noise should reach x nats less often than once in e^x."""
    settings = PILOTS["scattered"], 3, 1, 0.0, 0.0, 0.02
    found = [search(new_probe, rng, *settings, signal=0)[0]["search.evidence"] for _ in range(100)]
    assert np.mean(np.array(found) < 2) > 1 - np.exp(-2)


def correlation_of(x, lags):
    """The sum of x[n] conj(x[n - lag]), over all antennas too."""
    return np.array([np.vdot(x[: len(x) - lag], x[lag:]) for lag in range(lags + 1)])


def predictor(correlation, order):
    """The prediction-error filter, from the normal equations."""
    column = correlation[:order]
    return np.append(1, solve_toeplitz((column, column.conj()), -correlation[1 : order + 1]))


def test_levinsons_recursion_solves_the_normal_equations(probe_library, rng):
    correlation = correlation_of(lfilter(gaussian(rng, 5), 1, gaussian(rng, 300)), 12)
    taps, error = np.full(13, DATA), correlation[0].real
    taps[0] = 1
    for order in range(1, 13):
        arguments = correlation, order, error, taps
        error = probe_library.call("probe_levinson_step", *arguments, returns=ctypes.c_double)
        expected = predictor(correlation, order)
        assert_close(taps[: order + 1], expected, 1e-10)
        assert_close(error, np.vdot(correlation[: order + 1], expected), 1e-10)


@pytest.mark.parametrize("size", [1, 2, 7, 20])
def test_cholesky_solves_least_squares(probe_library, rng, size):
    rows, call = 50, probe_library.call
    symbols = gaussian(rng, size + rows)
    design = toeplitz(symbols[size:], symbols[size:0:-1])
    gram, y = design.conj().T @ design, gaussian(rng, size)
    matrix, x = np.where(np.arange(size) == 0, gram, DATA), y.copy()
    head, tail = (ctypes.c_void_p(symbols.ctypes.data + 16 * k) for k in (size, size + rows))
    call("dfbe_complete_gram", matrix, size, head, tail)
    assert_close(np.tril(matrix), np.tril(gram), 1e-12)
    assert call("dfbe_factor", matrix, size, 1e-9, returns=ctypes.c_int) == 0
    energy = call("dfbe_solve_forward", matrix, size, x, returns=ctypes.c_double)
    call("dfbe_solve_backward", matrix, size, x)
    assert_close(x, np.linalg.solve(gram, y), 1e-10)
    assert_close(energy, np.vdot(y, x), 1e-10)
