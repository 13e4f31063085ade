"""Named profiles against dense convolution, closed-form covariances and the documented table."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import j0

import dfbe
from dfbe.channel import Fading, Profile, add_noise, apply_taps, fading_taps, max_doppler

PAGE = (
    (Path(__file__).parent.parent / "docs" / "channel.md").read_text("utf-8").replace("\u2212", "-")
)
ROWS = {
    name: cells.split(" | ")
    for name, cells in re.findall(r'^\| `"([a-z-]+)"` \| (.*) \|$', PAGE, re.MULTILINE)
}
URBAN = Profile("gsm-typical-urban", 270_833)


def cell(text):
    return np.array(text.split(", "), float)


def pulse_from_spectrum(time, rolloff=0.35, root=False):
    """Integrate the raised-cosine spectrum, or its root, piece by piece."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x, weights, time = (nodes + 1) / 2, weights / 2, np.asarray(time)[..., None]
    knee = (1 - rolloff) / 2
    slope = np.cos(np.pi * x / 2) ** (1 if root else 2)
    flat = knee * np.cos(2 * np.pi * time * knee * x)
    return 2 * (flat + rolloff * slope * np.cos(2 * np.pi * time * (knee + rolloff * x))) @ weights


def draw(source, n, profile, **options):
    if source == "frames":
        return fading_taps(n, profile, **options)
    return Fading(profile, **options).generate(n)


@pytest.mark.parametrize("name", Profile.names[:10])
def test_fading_profiles_are_the_documented_ones(name):
    delays, powers, doppler, length, rate = ROWS[name]
    profile = Profile(name, float(rate))
    time = (
        np.arange(profile.length) - profile.precursors - cell(delays)[:, None] * float(rate) / 1e6
    )
    expected = 10 ** (cell(powers)[:, None] / 20) * pulse_from_spectrum(time)
    assert profile.length == int(length)
    assert_allclose(profile.responses, expected / np.linalg.norm(expected), atol=1e-9)
    assert profile.spectrum == doppler.split(",")[0].lower()
    spread = None if doppler == "Jakes" else float(doppler.split()[1]) / float(rate)
    assert profile.doppler == spread
    assert profile.taps is None


@pytest.mark.parametrize("name", Profile.names[10:])
@pytest.mark.parametrize("source", ["frames", "stream"])
def test_static_profiles_are_the_documented_ones(name, source, dtype):
    gains = cell(ROWS[name][0])
    gains /= np.linalg.norm(gains)
    assert_allclose(Profile(name).taps, gains, atol=1e-14)
    taps = draw(source, 4, name, branches=2, dtype=dtype)
    assert taps.dtype == dtype
    assert_allclose(taps, np.broadcast_to(gains, (4, 2, len(gains))), atol=1e-7)


def test_static_paths_add_coherently_between_symbols():
    profile = Profile("proakis-b", sps=2, length=9)
    time = np.arange(18)[:, None] / 2 - profile.precursors - np.arange(3)
    flat = pulse_from_spectrum(time) @ [0.407, 0.815, 0.407]
    assert_allclose(profile.taps.T.ravel(), flat * np.sqrt(2) / np.linalg.norm(flat), atol=1e-9)


@pytest.mark.parametrize("sps", [1, 2, 4])
@pytest.mark.parametrize(("pulse", "rolloff"), [("rc", 0.25), ("rc", 1), ("RRC", 0.25), ("rrc", 0)])
def test_branches_reshape_to_a_dense_convolution(sps, pulse, rolloff, rng):
    dense, lags, powers = 8, np.array([0, 3, 13]), np.array([0.5, 1, 0.2])
    paths = (lags / dense / 1000, powers)
    profile = Profile(paths, 1000, sps=sps, pulse=pulse, rolloff=rolloff, length=80)
    symbols = rng.standard_normal(12)
    taps = fading_taps(1, profile, doppler=0, dtype=complex, rng=rng)[0]
    flat = apply_taps(symbols, taps, guard=True, branches=sps).reshape(-1)

    impulses = np.kron(symbols, np.eye(dense)[0])
    shape = pulse_from_spectrum(np.arange(-480, 481) / dense, rolloff, pulse != "rc")
    sent = np.convolve(impulses, shape)
    # Compare where every symbol is within the taps kept.
    index = np.arange(12 * sps, 80 * sps)
    at = 480 + index * (dense // sps) - profile.precursors * dense
    echoes = sent[at[:, None] - lags]
    gains = np.linalg.lstsq(echoes, flat[index], rcond=None)[0]
    assert np.abs(gains).min() > 1e-4
    assert_allclose(echoes @ gains, flat[index], atol=1e-9)


@pytest.mark.parametrize("source", ["frames", "stream"])
def test_covariance_over_phases_antennas_and_delays(source, rng):
    delays, powers = np.array([0, 0.6, 1.5]), np.array([1, 2, 0.5])
    profile = Profile((delays, powers), 1, sps=2, length=4)
    taps = draw(source, 60_000, profile, doppler=0.2, branches=4, rng=rng).reshape(60_000, -1)
    time = np.arange(4) - profile.precursors + np.array([[0], [0.5]])
    pulses = pulse_from_spectrum(time - delays[:, None, None])
    expected = np.einsum("p,pbl,pcm,ad->balcdm", powers, pulses, pulses, np.eye(2)).reshape(16, 16)
    expected *= 4 / np.trace(expected)
    assert_allclose(taps.T @ taps.conj() / len(taps), expected, atol=0.025)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, np.exp(-0.5 * (np.pi * 0.02 * 20) ** 2)),
        ({"doppler": 0.01}, np.exp(-0.5 * (np.pi * 0.01 * 20) ** 2)),
        ({"spectrum": "jakes"}, j0(2 * np.pi * 0.02 * 20)),
    ],
)
def test_own_doppler_is_a_default(options, expected, rng):
    taps = fading_taps(21, Profile("hf-mid-disturbed", 50), frames=20_000, rng=rng, **options)
    assert abs(np.vdot(taps[:, 0], taps[:, 20]) / len(taps) - expected) < 0.04


def test_k_factor_applies_to_paths(rng):
    profile = Profile(([0, 2], [3, 1]), 1)
    taps = fading_taps(500, profile, doppler=0.05, k_factor=np.inf, rng=rng)
    assert_allclose(np.abs(taps[:, 0]) ** 2, 0.75, rtol=1e-5)
    assert np.abs(taps[:, 2]).std() > 0.1


def test_default_length_is_the_least_that_holds_the_power():
    delays, powers = np.array([0, 0.5, 2.3]), np.array([1, 1, 0.3])
    profile = Profile((delays + 7, powers), 1, rolloff=0.2)
    power = powers @ pulse_from_spectrum(np.arange(-50, 50) - delays[:, None], 0.2) ** 2
    power /= power.sum()
    assert profile.precursors > 0
    assert power[50 - profile.precursors :][: profile.length].sum() >= 0.999
    assert np.convolve(power, np.ones(profile.length - 1)).max() < 0.999


@pytest.mark.parametrize("length", [1, 2, 7, 600, 4096])
def test_given_length_keeps_unit_power(length):
    responses = Profile("itu-vehicular-a", 3.84e6, sps=3, length=length).responses
    assert responses.shape == (6, 3, length)
    assert_allclose(np.sum(responses**2), 3)


def test_spare_taps_go_last():
    assert_allclose(Profile("proakis-b", length=5).taps[:3], Profile("proakis-b").taps)


def test_own_pulse():
    profile = Profile(([0, 0.25], [1, 1]), 1, pulse=lambda t: np.maximum(1 - abs(t), 0))
    assert_allclose(profile.responses, np.array([[1, 0], [0.75, 0.25]]) / np.sqrt(1.625))


def test_blocks_and_pickling_do_not_change_a_stream(dtype):
    profile = Profile("gsm-hilly-terrain", 270_833, sps=2)
    options = {"doppler": 0.01, "k_factor": 2, "los_doppler": 0.003, "branches": 4, "rng": 1}
    fading = Fading(profile, dtype=dtype, **options)
    pieces = [fading.generate(n) for n in (1, 0, 2, 997, 1)]
    pieces.append(pickle.loads(pickle.dumps(fading)).generate(3999))
    whole = Fading(profile, dtype=dtype, **options).generate(5000)
    assert whole.dtype == dtype
    assert_array_equal(np.concatenate(pieces), whole)


@pytest.mark.parametrize(("frames", "n"), [(0, 5), (5, 0)])
def test_empty_draws(frames, n):
    assert fading_taps(n, URBAN, doppler=0, frames=frames, branches=2).shape == (frames, n, 2, 6)


@pytest.mark.parametrize("name", ["gsm-equalizer-test", "proakis-c"])
@pytest.mark.parametrize("sps", [1, 2])
def test_taps_go_straight_into_the_equalizer(name, sps, rng):
    profile = Profile(name, 270_833, sps=sps)
    bits = rng.integers(2, size=(8, 200))
    doppler = 1e-3 if profile.doppler is None else None
    taps = fading_taps(99 + profile.length, profile, doppler=doppler, frames=8, rng=rng)
    link = {"taps": taps, "guard": True, "branches": sps}
    samples = add_noise(apply_taps(dfbe.Constellation("qpsk").modulate(bits), **link), 40, rng=rng)
    assert_array_equal(dfbe.equalize(samples, "qpsk", noise_var=1e-4, output="bits", **link), bits)


def test_names():
    assert Profile("Proakis_B").name == "proakis-b"
    assert Profile("ITU-R F.1487 mid-latitude quiet", 2400).name == "hf-mid-quiet"
    with pytest.raises(ValueError, match=".*".join([*Profile.names, "'urban'"])):
        Profile("urban", 1e6)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"paths": 5}, TypeError),
        ({"paths": ([0, 1e-6], [1])}, ValueError),
        ({"paths": ([0, 1e-6], [0, -3])}, ValueError),
        ({"paths": ([0, 1e-6], [0, 0])}, ValueError),
        ({"paths": ([0, np.nan], [1, 1])}, ValueError),
        ({"paths": ([0, 5], [1, 1])}, ValueError),
        ({"symbol_rate": None}, TypeError),
        ({"symbol_rate": 0}, ValueError),
        ({"symbol_rate": 1e300}, ValueError),
        ({"symbol_rate": [1, 2]}, TypeError),
        ({"sps": 1.5}, TypeError),
        ({"sps": 10**9}, ValueError),
        ({"rolloff": 35}, ValueError),
        ({"length": 10**9}, ValueError),
        ({"pulse": "square"}, ValueError),
        ({"pulse": lambda t: 1.0}, ValueError),
        ({"pulse": np.zeros_like}, ValueError),
        ({"pulse": lambda t: t * np.nan}, ValueError),
    ],
)
def test_bad_profiles(change, error):
    with pytest.raises(error, match=next(iter(change))):
        Profile(**{"paths": "itu-vehicular-a", "symbol_rate": 1e6, **change})


@pytest.mark.parametrize("source", ["frames", "stream"])
@pytest.mark.parametrize(
    ("n", "profile", "options", "error", "message"),
    [
        (9, URBAN, {}, TypeError, "doppler must be given"),
        (9, "gsm-typical-urban", {"doppler": 0}, TypeError, "symbol_rate"),
        (9, URBAN, {"doppler": 0, "k_factor": [1, 2]}, ValueError, "6 paths"),
        (9, "proakis-a", {"doppler": 0.1}, ValueError, "doppler must be 0"),
        (9, "proakis-a", {"k_factor": 1}, ValueError, "k_factor must be 0"),
        (9, Profile("proakis-a", sps=2), {"branches": 3}, ValueError, "branches.*sps=2"),
        (9, URBAN, {"doppler": 0, "branches": 10**12}, ValueError, "branches"),
        (9, 10**12, {"doppler": 0}, ValueError, "profile"),
        (10**12, URBAN, {"doppler": 0}, ValueError, "n must give at most"),
    ],
)
def test_bad_fading(source, n, profile, options, error, message):
    with pytest.raises(error, match=message):
        draw(source, n, profile, **options)


def test_max_doppler():
    link = {"speed_kmh": 108, "carrier_hz": 2.99792458e9, "symbol_rate": 1e4}  # 30 m/s at 10 cm
    assert max_doppler(**link) == pytest.approx(0.03, rel=1e-12)
    for name in link:
        with pytest.raises(ValueError, match=name):
            max_doppler(**{**link, name: -1})
