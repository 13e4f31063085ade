"""Prior LLRs against brute force and a dense LMMSE, and the turbo example that uses them."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
import reference
from links import METHODS, PRIOR_METHODS, TAPS, assert_identical, draw, draw_frames, gaussian
from reference import information

each_method = pytest.mark.parametrize("method", PRIOR_METHODS)


def assert_close(actual, expected):
    tolerance = 2e-3 if actual.dtype == np.float32 else 1e-7
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def honest_priors(rng, link, mean=2.0):
    """The LLRs of the sent bits after an independent Gaussian channel."""
    return mean * (1 - 2.0 * link.bits) + np.sqrt(2 * mean) * rng.standard_normal(link.bits.shape)


def model(link):
    return reference.whitened_model(link.samples, link.taps, link.noise_var, len(link.indices))


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.parametrize(
    ("name", "n", "length"), [("bpsk", 11, 5), ("qpsk", 6, 3), ("8psk", 4, 3), ("16qam", 3, 2)]
)
def test_map_equals_brute_force(rng, dtype, name, n, length, pilot, guard):
    known = np.full(n, np.nan, complex)
    if pilot:
        known[1] = 0.3 - 0.8j
    link = draw(rng, n, name, length=length, doppler=0.05, snr_db=6, guard=guard, known=known)
    priors, data = honest_priors(rng, link), np.isnan(known)
    posterior, likeliest = reference.posteriors(*model(link), link.points, priors, known)
    llr, indices = link.equalize(
        method="map", priors=priors, known=known, output=("llr", "indices"), dtype=dtype
    )
    assert_close(llr, np.where(data.repeat(len(llr) // n), posterior - priors, 0))
    np.testing.assert_array_equal(indices[data], likeliest[data])


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "irregular"])
def test_lmmse_equals_the_dense_solution(rng, dtype, name):
    link = draw(rng, 40, 3 * gaussian(rng, 8) + 1j if name == "irregular" else name, guard=True)
    priors = honest_priors(rng, link)
    llr = link.equalize(method="lmmse", priors=priors, output="llr", dtype=dtype)
    assert_close(llr, reference.lmmse_with_priors(*model(link), link.points, priors))


@each_method
def test_one_tap_gives_the_demapper(rng, method, dtype):
    link = draw(rng, 300, "16qam", taps=TAPS[:1], snr_db=9)
    priors, variance = honest_priors(rng, link), link.noise_var / abs(TAPS[0]) ** 2
    llr = link.equalize(method=method, priors=priors, output="llr", dtype=dtype)
    assert_close(llr, reference.demap(link.samples / TAPS[0], variance, link.points, priors))


@pytest.mark.parametrize("prior", [-np.inf, -7, 30])
@pytest.mark.parametrize(("method", "window"), [("map", None), ("lmmse", None), ("lmmse", 9)])
def test_a_bit_ignores_its_own_prior(rng, method, window, dtype, prior):
    link = draw(rng, 60, "8psk", taps=TAPS[:3], snr_db=6)
    priors = honest_priors(rng, link)
    options = {"method": method, "window": window, "output": "llr", "dtype": dtype}
    before = link.equalize(priors=priors, **options)
    for bit in (0, 91, 179):
        after = link.equalize(priors=np.where(np.arange(180) == bit, prior, priors), **options)
        assert_close(after[bit], before[bit])
        assert not np.array_equal(np.delete(after, bit), np.delete(before, bit))


@each_method
def test_zero_priors_are_no_priors(rng, method, dtype):
    link = draw(rng, 200, "8psk", length=3)
    options = {"method": method, "output": "llr", "dtype": dtype}
    assert_close(link.equalize(priors=np.zeros(600), **options), link.equalize(**options))


@each_method
@pytest.mark.parametrize("n", [200, 20_000])
def test_certain_priors_give_the_matched_filter_bound(rng, method, dtype, n):
    link = draw(rng, n, taps=TAPS[:3], snr_db=3, guard=True)
    priors = np.where(link.bits, -np.inf, np.inf)
    llr, bits = link.equalize(method=method, priors=priors, output=("llr", "bits"), dtype=dtype)
    noise, energy = link.samples - np.convolve(link.symbols, link.taps), np.sum(abs(link.taps) ** 2)
    alone = link.symbols + np.correlate(noise, link.taps) / energy
    assert_close(llr, reference.demap(alone, link.noise_var / energy, link.points))
    np.testing.assert_array_equal(bits, link.bits)


@each_method
@pytest.mark.parametrize("noise_var", [0, 1e-6, 1, 1e6])
def test_finite_for_infinite_priors_even_wrong_ones(rng, method, dtype, noise_var):
    link = draw(rng, 300, "8psk", length=3)
    priors = rng.choice([-np.inf, -1e30, 0, 3, np.inf], 900)
    outputs = link.equalize(
        method=method,
        priors=priors,
        noise_var=noise_var,
        output=("llr", "soft", "sinr"),
        dtype=dtype,
    )
    assert all(np.isfinite(output).all() for output in outputs)


@each_method
def test_better_priors_give_more_information(rng, method):
    link = draw(rng, 10_000, length=4, doppler=0.01, snr_db=4)
    found = [
        information(link.equalize(method=method, priors=priors, output="llr"), link.bits)
        for priors in (None, honest_priors(rng, link, 2), honest_priors(rng, link, 10))
    ]
    assert np.diff(found).min() > 0.01


@each_method
@pytest.mark.parametrize("workers", [1, 3])
def test_each_frame_of_a_batch_equals_itself_alone(rng, method, workers):
    link = draw_frames(rng, 38, 50, "qpsk", length=3, snr_db=6)
    priors, options = honest_priors(rng, link), {"method": method, "output": "llr"}
    alone = [
        link.equalize(samples=samples, taps=taps, priors=row, **options)
        for samples, taps, row in zip(link.samples, link.taps, priors, strict=True)
    ]
    batch = link.equalize(
        samples=link.samples.reshape(2, 19, -1),
        taps=link.taps.reshape(2, 19, 1, -1),
        priors=np.asfortranarray(priors.reshape(2, 19, -1)),
        workers=workers,
        **options,
    )
    assert_identical(batch, np.reshape(alone, (2, 19, -1)))


@pytest.mark.parametrize("method", sorted(set(METHODS) - set(PRIOR_METHODS)))
def test_other_methods_name_those_that_take_priors(rng, method):
    with pytest.raises(ValueError, match="priors") as caught:
        draw(rng, 20, taps=TAPS).equalize(method=method, priors=np.zeros(40))
    assert all(name in str(caught.value) for name in (method, *PRIOR_METHODS))


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        (np.zeros((4, 20)), ValueError, r"priors.*40"),
        (np.zeros((3, 40)), ValueError, r"priors.*\(3, 40\)"),
        (np.full((4, 40), 1j), TypeError, r"priors.*real"),
        (np.where(np.arange(160) == 127, np.nan, 0).reshape(4, 40), ValueError, r"priors\[3, 7\]"),
    ],
    ids=["short", "frames", "complex", "nan"],
)
def test_bad_priors_are_described(rng, priors, error, message):
    link = draw_frames(rng, 4, 20, "qpsk", length=3, snr_db=6)
    with pytest.raises(error, match=message):
        link.equalize(method="ep", priors=priors, workers=2)


class TestTurboExample:
    @pytest.fixture
    def turbo(self):
        return runpy.run_path(str(Path(__file__).parents[1] / "examples" / "turbo.py"))

    def test_decoder_equals_brute_force(self, rng, turbo):
        messages = np.array(list(itertools.product([0, 1], repeat=6)))
        words = turbo["encode"](messages)
        llr = rng.normal(0, 2, words.shape[1])
        weights = np.exp(-words @ llr)
        extrinsic, decoded = turbo["decode"](llr[None])
        assert_close(decoded[0], np.log(weights @ (1 - messages) / (weights @ messages)))
        assert_close(extrinsic[0], np.log(weights @ (1 - words) / (weights @ words)) - llr)

    @each_method
    def test_errors_fall_with_iterations(self, rng, turbo, method):
        rates = turbo["error_rates"](method, 7.0, frames=6, iterations=5, rng=rng)
        assert rates[-1] < rates[0] / 3
        assert rates[1] < rates[0]
