"""The method "mlse" against brute force."""

import numpy as np
import pytest
import reference
from links import draw

import dfbe


def assert_maximum_likelihood(link, known=None):
    r, H = reference.whitened_model(link.samples, link.taps, link.noise_var, len(link.indices))
    expected = reference.maximum_likelihood(r, H, link.points, known)
    actual = link.equalize(method="mlse", known=known, dtype=np.complex128)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize(
    ("constellation", "n", "length"),
    [
        ("bpsk", 10, 1),
        ("bpsk", 10, 2),
        ("bpsk", 10, 7),
        ("bpsk", 3, 6),
        ("qpsk", 5, 3),
        ("qpsk", 5, 5),
        ("8psk", 3, 3),
        ("16qam", 3, 2),
        ([0, 1], 10, 4),
        ([0.2, 2 + 1j, -1j], 6, 5),
    ],
    ids=str,
)
def test_equals_brute_force(rng, constellation, n, length, guard):
    for snr_db in np.linspace(-2, 12, 8):
        link = draw(rng, n, constellation, length=length, doppler=0.05, snr_db=snr_db, guard=guard)
        assert_maximum_likelihood(link)


def test_branches_uneven_noise_and_known_symbols(rng):
    for _ in range(20):
        known = np.full(9, np.nan, complex)
        known[rng.choice(9, 4, replace=False)] = [0, 1j, -2, (1 - 1j) / np.sqrt(2)]
        noise_var = 10 ** rng.uniform(-0.5, 1, (11, 2))
        link = draw(rng, 9, length=3, branches=2, noise_var=noise_var, guard=True, known=known)
        assert_maximum_likelihood(link, known)


def test_long_frames_and_streams_agree_with_the_unpruned_search(rng):
    known = np.where(np.arange(12_000) % 64 > 61, 0.3j, np.nan)
    link = draw(rng, 12_000, length=3, snr_db=6, guard=True, known=known)
    options = {"dtype": np.complex128, "output": "indices"}
    expected = link.equalize(survivors=256, window=200, known=known, **options)
    np.testing.assert_array_equal(link.equalize(method="mlse", known=known, **options), expected)
    equalizer = link.equalizer(method="mlse", window=100, **options)
    streamed = link.stream(
        equalizer, [700] * 5, known=np.pad(known, (0, 2), constant_values=np.nan)
    )
    np.testing.assert_array_equal(streamed, expected)


def test_soft_is_the_matched_filter_between_decisions(rng):
    link = draw(rng, 50, snr_db=8, guard=True)
    r, H = reference.whitened_model(link.samples, link.taps, link.noise_var, 50)
    symbols, soft, sinr = link.equalize(
        method="mlse", dtype=np.complex128, output=("symbols", "soft", "sinr")
    )
    energy = np.sum(np.abs(H) ** 2, axis=0)
    np.testing.assert_allclose(soft, symbols + H.conj().T @ (r - H @ symbols) / energy, atol=1e-9)
    np.testing.assert_allclose(sinr, energy)


def test_the_largest_trellis_works(rng):
    assert draw(rng, 30, "16qam", length=5, snr_db=40, guard=True).errors(method="mlse") == 0


@pytest.mark.parametrize(
    ("constellation", "length"), [("bpsk", 18), ("64qam", 4), ("4096qam", 256)]
)
def test_a_larger_trellis_is_refused(constellation, length):
    with pytest.raises(ValueError, match=r"limit is 65536 states.*beam"):
        dfbe.Equalizer(constellation, channel_length=length, method="mlse")
