"""The method "beam": exactly ML when unpruned, and close to it with the defaults."""

import numpy as np
import pytest
import reference
from links import TAPS, assert_identical, draw, draw_frames, gaussian

import dfbe

UNPRUNED = {"method": "beam", "survivors": 256, "dtype": np.complex128}


def model(link):
    return reference.whitened_model(link.samples, link.taps, link.noise_var, len(link.indices))


def assert_maximum_likelihood(link, known=None):
    expected = reference.maximum_likelihood(*model(link), link.points, known)
    actual = link.equalize(window=64, known=known, **UNPRUNED)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize(
    ("constellation", "n", "length"),
    [
        ("bpsk", 11, 1),
        ("bpsk", 11, 2),
        ("bpsk", 11, 5),
        ("bpsk", 11, 9),
        ("qpsk", 6, 3),
        ("qpsk", 6, 5),
        ("4pam", 6, 4),
        ("8psk", 4, 3),
        ("16qam", 3, 2),
        ("16qam", 3, 3),
        ([0, 1], 11, 4),
        ([-3, -1, 1, 3], 6, 3),
        ([0.2, 2 + 1j, -1j, -1 + 0.5j], 6, 3),
    ],
    ids=str,
)
def test_unpruned_search_is_maximum_likelihood(rng, constellation, n, length, guard):
    # At these SNRs ML often differs both from what was sent and from a single path's decisions.
    for snr_db in np.linspace(-2, 12, 15):
        link = draw(rng, n, constellation, length=length, doppler=0.05, snr_db=snr_db, guard=guard)
        assert_maximum_likelihood(link)


def test_unpruned_search_with_branches_and_uneven_noise(rng):
    for _ in range(20):
        noise_var = 10 ** rng.uniform(-0.5, 1, (8, 2))
        link = draw(rng, 6, length=3, branches=2, noise_var=noise_var, guard=True)
        assert_maximum_likelihood(link)


def test_unpruned_search_with_known_symbols(rng):
    for _ in range(20):
        known = np.full(9, np.nan, complex)
        known[rng.choice(9, 4, replace=False)] = [0, 1j, -2, (1 - 1j) / np.sqrt(2)]
        assert_maximum_likelihood(draw(rng, 9, snr_db=2, guard=True, known=known), known)


@pytest.mark.parametrize("constellation", ["bpsk", "8psk", "16qam"])
def test_one_survivor_is_the_block_dfe(rng, constellation):
    link = draw(rng, 50, constellation, snr_db=8, guard=True)
    expected = reference.aml(*model(link), link.points, window=50)
    indices, soft, sinr = link.equalize(
        survivors=1, window=64, dtype=np.complex128, output=("indices", "soft", "sinr")
    )
    np.testing.assert_array_equal(indices, expected.indices)
    np.testing.assert_allclose(soft, expected.soft, atol=1e-8)
    np.testing.assert_allclose(sinr, expected.sinr, rtol=1e-8)


def test_defaults(rng):
    link = draw(rng, 2000, length=5, snr_db=6)
    assert_identical(
        link.equalize(output="soft"),
        link.equalize(output="soft", method="beam", window=30, survivors=8, dtype=np.complex64),
    )


@pytest.mark.parametrize(
    ("options", "snr_db", "frames", "expected"),
    [
        ({}, 12, 40_000, 1.5e-4),
        ({}, 9.9, 15_000, 1e-3),
        ({"survivors": 1}, 12, 20_000, 5.3e-4),
    ],
    ids=["12dB", "9.9dB", "one-survivor"],
)
def test_error_rate_on_the_papers_channel(rng, options, snr_db, frames, expected):
    # The rates expected of the defaults are Viterbi's. Errors come in bursts from the few frames
    # in a deep fade, so a count has a standard deviation of up to 10%.
    links = (
        draw_frames(rng, 5000, 128, "bpsk", length=5, snr_db=snr_db) for _ in range(frames // 5000)
    )
    rate = sum(link.errors(**options) for link in links) / (frames * 128)
    assert rate == pytest.approx(expected, rel=0.35)


def test_no_error_floor_on_frames(rng, dtype):
    link = draw_frames(rng, 2000, 128, "16qam", length=5, snr_db=50)
    assert link.errors(dtype=dtype) == 0
    assert link.errors(dtype=dtype, method="aml") > 0


def test_no_error_floor_on_a_fading_stream(rng, dtype):
    link = draw(rng, 100_000, "16qam", length=5, doppler=1e-3, snr_db=50, guard=True)
    assert link.errors(dtype=dtype) == 0


@pytest.mark.parametrize(("constellation", "snr_db"), [("bpsk", 6), ("qpsk", 11), ("16qam", 18)])
def test_stream_is_nearly_as_good_as_whole_frames(rng, constellation, snr_db):
    streamed = whole = 0
    for _ in range(60):
        link = draw(rng, 4000, constellation, length=5, doppler=1e-3, snr_db=snr_db, guard=True)
        indices = link.stream(link.equalizer(output="indices"), [1000] * 3)
        streamed += np.count_nonzero(indices != link.indices)
        whole += link.errors(window=4096)
    assert whole > 1000
    assert streamed <= 1.05 * whole


def test_samples_marked_as_noisy_are_bridged(rng):
    noise_var = np.where(np.arange(20_000) % 16 == 5, 10.0, 0.003)
    link = draw(rng, 20_000, taps=TAPS, noise_var=noise_var)
    assert 20 * link.errors() < link.errors(noise_var=noise_var.mean())


def test_survivors_reduce_errors(rng):
    link = draw(rng, 50_000, length=5, snr_db=11)
    assert link.errors(survivors=8) < link.errors(survivors=2) < link.errors(survivors=1)


@pytest.mark.parametrize("survivors", [1, 3, 256])
@pytest.mark.parametrize("window", [1, 24, 300])
def test_block_sizes_do_not_matter_at_any_setting(rng, survivors, window):
    link = draw(rng, 2500, taps=TAPS, snr_db=5)
    options = {"survivors": survivors, "window": window, "output": ("indices", "soft")}
    streamed = link.stream(link.equalizer(**options), rng.integers(0, 200, 20))
    assert_identical(streamed, link.equalize(**options))


def test_latency_with_five_taps():
    assert dfbe.Equalizer("qpsk", channel_length=5).latency <= 256


@pytest.mark.parametrize(
    ("taps", "snr_db"), [([0.407, 0.815, 0.407], 11), ([0.227, 0.46, 0.688, 0.46, 0.227], 14)]
)
def test_close_to_viterbi_on_the_proakis_channels(rng, taps, snr_db):
    # Near a BER of 1e-4, 0.1 dB is a fifth more errors.
    links = (draw(rng, 500_000, "bpsk", taps=taps, snr_db=snr_db) for _ in range(20))
    beam, best = np.sum([(link.errors(), link.errors(method="mlse")) for link in links], axis=0)
    assert best > 300
    assert beam < 1.2 * best


@pytest.mark.parametrize("constellation", ["qpsk", "16qam", "4pam", [0, 1]], ids=str)
def test_a_grid_is_searched_like_any_other_points(rng, constellation):
    link = draw(rng, 20_000, constellation, snr_db=12)
    options = {"output": "indices", "dtype": np.complex128}
    on_grid = link.equalize(**options)
    assert (on_grid != link.equalize(survivors=1, **options)).any()
    link.constellation = link.points + 1e-10 * gaussian(rng, len(link.points))
    np.testing.assert_array_equal(link.equalize(**options), on_grid)
