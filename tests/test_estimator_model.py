"""The estimator's choice of its model: the Doppler, the frequency offset and the common gain."""

import ctypes

import estimator_reference as dense
import numpy as np
import pytest
from estimator_reference import fading, gaussian, tap_powers
from probe import QPSK, assert_close, constant

PHASE, LEVEL = 0, 1


def observed_fading(new_probe, rng, doppler, offset, assumed, length=5, branches=2):
    """An estimator that has fitted a window of pilots, under a Doppler of its own."""
    p = new_probe(rows=512, first=2, length=length, branches=branches)
    powers, n = tap_powers(rng, branches, length), np.arange(p.rows)
    taps = fading(rng, powers, doppler, n) * np.exp(2j * np.pi * offset * n)[:, None]
    sent = rng.choice(QPSK, p.margin + p.rows)
    p.expect(powers, 0.03, assumed, age=0)
    p.start(
        (taps * p.delayed(sent)).sum(axis=2) + gaussian(rng, branches, p.rows) * 0.03**0.5, sent
    )
    p.call("dfbe_predict")
    refit(p)
    return p


def refit(p):
    p.compare()
    p.fit_and_observe()


def choose(p, method):
    if method == "search":
        p.call("probe_search_doppler", 0.0, 0.02)
    else:
        p.call("probe_refine_doppler")
    return p["choice.doppler"], p["choice.shift"]


def headroom(p, doppler):
    """Close pilots lose it as the Doppler passes what decisions alone can follow."""
    spare = constant("estimate/doppler.c", "HEADROOM") - 1
    if 0 < p["pilot_period"] < 4 * p.group:
        spare /= 1 + (doppler / constant("estimate/doppler.c", "UNAIDED_DOPPLER")) ** 4
    return 1 + spare


def dense_evidence(p, doppler, shift=0.0):
    """With the headroom and the prior of a Doppler that the pilots cannot vouch for."""
    supported = p.call("dfbe_supported_doppler", returns=ctypes.c_double)
    prior = -constant("estimate/doppler.c", "ALIASED") * max(np.log(doppler / supported), 0)
    times, precisions, values = p.observations()
    p.call("probe_design_basis", doppler / headroom(p, doppler), 0)
    values = values * np.exp(-2j * np.pi * shift * times)[:, None]
    return prior + dense.evidence(dense.functions(p.basis(), times), p.powers(), precisions, values)


@pytest.mark.parametrize("method", ["search", "refine"])
@pytest.mark.parametrize("period", [0, 20, 100])
@pytest.mark.parametrize(
    ("doppler", "offset", "length", "branches"),
    [(0, 0, 1, 1), (0, 2e-3, 3, 2), (1e-3, -3e-3, 9, 1), (8e-3, 0, 5, 3), (4e-3, 3e-3, 2, 2)],
)
def test_the_evidence_is_the_marginal_likelihood(
    new_probe, rng, method, period, doppler, offset, length, branches
):
    p = observed_fading(new_probe, rng, doppler, offset, 6e-3, length, branches)
    p["pilot_period"] = period
    expected = dense_evidence(p, *choose(p, method))
    assert_close(p["choice.evidence"], expected, 1e-8)


@pytest.mark.parametrize("doppler", [0, 1e-4, 5e-4, 3e-3])
def test_the_search_takes_the_posteriors_upper_third(new_probe, rng, doppler):
    p = observed_fading(new_probe, rng, doppler, 0, 4e-3, length=2, branches=1)
    p["pilot_period"] = 20
    p.call("probe_search_doppler", 0.0, 0.0)
    grid = np.geomspace(0.02 / p.rows, 0.01, 60)
    evidence = np.array([dense_evidence(p, each) for each in grid])
    below = np.exp(evidence - evidence.max()).cumsum()
    quantile = grid[np.searchsorted(below, below[-1] * 2 / 3)]
    # Its own grid is coarser, most of all where the window is a small part of a cycle.
    step = 3 if quantile * p.rows < 0.6 else 1.8
    assert 1 / step < p["choice.doppler"] / quantile < step


@pytest.mark.parametrize("method", ["search", "refine"])
@pytest.mark.parametrize(
    ("doppler", "offset"), [(0, 0), (0, -1.5e-3), (1e-3, 2e-3), (4e-3, 0), (4e-3, -2e-3), (9e-3, 0)]
)
def test_the_true_doppler_and_offset_are_found(new_probe, rng, method, doppler, offset):
    p = observed_fading(new_probe, rng, doppler, offset, 6e-3)
    p["pilot_period"] = 20
    for _ in range(4):
        p.call("dfbe_adopt_doppler", *choose(p, method))
        refit(p)
    resolution = 1 / p.rows
    found = p["model.doppler"] / headroom(p, p["model.doppler"])
    assert abs(found - doppler) < 0.2 * doppler + 0.15 * resolution
    assert abs(p["model.frequency"] - offset) < 0.1 * doppler + 0.15 * resolution


def test_adopting_an_offset_turns_the_observations_and_the_samples_back(new_probe, rng):
    p, shift = observed_fading(new_probe, rng, 1e-3, 2e-3, 3e-3), 1.7e-3
    (times, _, values), samples = p.observations(), p.planes("samples")
    p.call("dfbe_adopt_doppler", 1e-3, shift)
    assert_close(p.observations()[2], values * np.exp(-2j * np.pi * shift * times)[:, None], 1e-12)
    turn = np.exp(-2j * np.pi * shift * np.arange(p.rows))
    assert_close(p.planes("samples"), samples * turn, 1e-5)


def phase_noise(p):
    return p.call("probe_phase_noise", returns=ctypes.c_double)


def all_rates(p):
    """Each hypothesis's phase noise. The last is left adopted."""
    rates = []
    for hypothesis in range(p["GAIN_HYPOTHESES"]):
        p["model.phase_noise.hypothesis"] = hypothesis
        rates.append(phase_noise(p))
    return np.array(rates)


ROWS = 640


def walk(rng, rate):
    return 1j * np.sqrt(rate) * rng.standard_normal(ROWS).cumsum()


def unknown_gain(new_probe, rng, log_gain, branches, assumed, start=0.0, first_window=False):
    """An estimator that knows the taps and the symbols, but not the gain."""
    p = new_probe(rows=ROWS, first=1, length=3, branches=branches)
    powers, noise = tap_powers(rng, branches, 3), rng.uniform(0.02, 0.04, branches)
    p.expect(powers, noise, 1e-5)
    p["model.phase_noise.hypothesis"] = np.abs(all_rates(p) - assumed).argmin()
    p["model.phase_noise.variance"], p["remembered"] = start, not first_window
    taps = np.sqrt(powers) * np.exp(2j * np.pi * rng.uniform(size=powers.shape))
    sent = rng.choice(QPSK, p.margin + p.rows)
    # Less noise than it expects, so that no group is taken for disturbed.
    rows = taps @ p.delayed(sent).T + gaussian(rng, branches, p.rows) * np.sqrt(noise / 2)[:, None]
    p.start(rows * np.exp(log_gain), sent, valid=(4, p.rows))
    knots = np.broadcast_to(taps[:, None], (branches, p.rows, 3))
    p.set_knots(64, knots, np.full(knots.shape, 0.004))
    p.compare()
    return p


def middles(p):
    """Of the groups, from group -1 to the one after the last."""
    return p.group * np.arange(-1, p.groups + 1) + (p.group - 1) / 2


def log_gains(p):
    """[part][group], for the same groups."""
    deviation, level = (p.array(name, p.groups + 2, start=-1) for name in ("deviation", "level"))
    return np.array([2 * np.pi * deviation, level], float)


def measured_gains(p):
    """Each group's least-squares gain as [part][group], and the variance of either part."""
    noise = p.noise()[:, None] + p.knots()[1][:, 0].sum(axis=1, keepdims=True)
    weighted = p.reals("certainty") / noise * p.planes("predicted").conj()
    response, precision = (
        (weighted * p.planes(name)).reshape(p.branches, p.groups, -1).sum(axis=(0, 2))
        for name in ("samples", "predicted")
    )
    rest = np.log(response / precision)
    removed = np.array([np.interp(np.arange(p.rows), middles(p), part) for part in log_gains(p)])
    removed = removed.reshape(2, p.groups, -1).mean(axis=2)
    return removed + np.array([rest.imag, rest.real]), 0.5 / precision.real


def dense_walk(p, values, variances, start, rate, step_at=None):
    """A step in a group has the square of that group's innovation for its variance."""
    times, step = middles(p)[1:-1] + 0.5, (0, 0)
    if step_at is not None:
        before = dense.random_walk(times, start, rate, variances[:step_at], values[:step_at])[0]
        step = times[step_at], (values[step_at] - before[step_at]) ** 2
    return dense.random_walk(times, start, rate, variances[: len(values)], values, step)


@pytest.mark.parametrize(
    ("rate", "branches", "start", "groups"),
    [(1e-4, 1, 0.0, 40), (3e-4, 2, 0.0, 40), (1e-5, 3, 0.01, 27), (0, 1, 0.01, 9)],
)
def test_the_smoothed_phase_is_a_random_walks_posterior(
    new_probe, rng, rate, branches, start, groups
):
    """A level that creeps is left to the taps."""
    log_gain = walk(rng, rate / 2) + np.linspace(0, 0.05, ROWS)
    p = unknown_gain(new_probe, rng, log_gain, branches, rate, start)
    for _ in range(2):  # the second time, a gain has already been taken off the samples
        values, variances = measured_gains(p)
        mean, variance, _ = dense_walk(p, values[PHASE, :groups], variances, start, rate)
        p.call("dfbe_smooth_gain", groups * p.group)
        assert_close(log_gains(p)[PHASE, 1:-1], mean, 1e-4)
        assert_close(p.array("gain_variance", p.groups), variance * (rate > 0), 1e-4)
        assert not log_gains(p)[LEVEL].any()
        assert p["model.frequency"] == 0
        p.compare()


@pytest.mark.parametrize(
    ("hypothesis", "rate", "sway", "groups"), [(10, 1e-6, 2e-10, 40), (13, 1e-4, 3e-9, 25)]
)
def test_a_swaying_phase_is_an_integrated_random_walks_posterior(
    new_probe, rng, hypothesis, rate, sway, groups
):
    p = unknown_gain(new_probe, rng, 1j * sway**0.5 / 30 * np.arange(ROWS) ** 2, 2, rate, 0.002)
    p["model.phase_noise.hypothesis"] = hypothesis
    values, variances = measured_gains(p)
    slope = sway * constant("estimate/gain.c", "UNFOLLOWED_SLOPE_AGE"), sway
    mean, variance, _ = dense.random_walk(
        middles(p)[1:-1] + 0.5, 0.002, rate, variances[:groups], values[PHASE, :groups], sway=slope
    )
    p.call("dfbe_smooth_gain", groups * p.group)
    assert_close(log_gains(p)[PHASE, 1:-1], mean, 1e-4)
    assert_close(p.array("gain_variance", p.groups), variance, 1e-4)


@pytest.mark.parametrize(
    ("part", "size", "rate"),
    [(LEVEL, 0.35, 0), (LEVEL, -0.33, 1e-5), (PHASE, 0.6, 0), (PHASE, -0.7, 1e-5)],
)
@pytest.mark.parametrize("group", [3, 22])
def test_a_step_of_the_gain_is_a_jump_in_its_prior(new_probe, rng, part, size, rate, group):
    """The rise stays below three times the power, beyond which a group is left out."""
    step = size * (1j, 1)[part] * (np.arange(ROWS) >= 16 * group)
    p = unknown_gain(new_probe, rng, walk(rng, rate / 2) + step, 3, rate)
    values, variances = measured_gains(p)
    expected = [
        dense_walk(p, values[each], variances, 0, walks, group if each == part else None)[0]
        for each, walks in ((PHASE, rate), (LEVEL, 0))
    ]
    p.call("dfbe_smooth_gain", p.rows)
    found = log_gains(p)[:, 1:-1]
    assert_close(found, expected, 1e-4)
    assert_close(found[part, group] - found[part, group - 1], size, 0.25)


@pytest.mark.parametrize(("drift", "rate"), [(2e-4, 0), (-3e-4, 1e-5), (1e-4, 1e-4)])
@pytest.mark.parametrize("groups", [12, 40])
def test_a_first_windows_drift_moves_into_the_frequency(new_probe, rng, drift, rate, groups):
    log_gain = walk(rng, rate / 2) + 2j * np.pi * drift * np.arange(ROWS) + 0.1 - 0.2j
    p = unknown_gain(new_probe, rng, log_gain, 2, rate, first_window=True)
    (values, variances), times = measured_gains(p), middles(p)[1:-1]
    phases, weights = values[PHASE, :groups], 1 / variances[:groups]
    # A weighted straight line, with a prior of 0.01 radians a row on its slope.
    times = times - np.average(times[:groups], weights=weights)
    design = np.vander(times[:groups], 2)
    normal = design.T * weights @ design + np.diag([0.01**-2, 0])
    slope = np.linalg.solve(normal, design.T * weights @ phases)[0]
    rest = dense_walk(p, phases - slope * times[:groups], variances, 1, rate)[0]

    p.call("dfbe_smooth_gain", groups * p.group)
    assert_close(2 * np.pi * p["model.frequency"], slope, 1e-4)
    carrier = 2 * np.pi * (p["model.phase"] + p["model.frequency"] * middles(p))
    assert_close((carrier + log_gains(p)[PHASE])[1:-1], slope * times + rest, 1e-4)
    # The level that it starts at belongs to the taps.
    assert np.abs(log_gains(p)[LEVEL]).max() < 1e-6


@pytest.mark.parametrize("rate", [0, 1e-4, 3e-4])
def test_the_phase_noises_hypotheses_are_scored_by_their_likelihood(new_probe, rng, rate):
    p = unknown_gain(new_probe, rng, walk(rng, rate), 2, 0)
    p.call("dfbe_review_gain", p.rows, 0.0)
    assert rate / 10 <= phase_noise(p) <= 10 * rate
    values, variances = measured_gains(p)
    rates = all_rates(p)
    walks = rates[: rates.argmax() + 1]  # in the rest the offset sways too
    expected = np.array([dense_walk(p, values[PHASE], variances, 0, r)[2] for r in walks])
    expected -= expected.max()
    # Scores far behind the best are limited, so that they can catch up.
    scores, near = p.array("model.phase_noise.score", len(expected)), expected > -6
    scores = scores - scores.max()
    np.testing.assert_allclose(scores[near], expected[near], atol=1e-3, equal_nan=False)
    assert np.all(scores[~near] < -5)
