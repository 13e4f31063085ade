"""The method "aml" against the paper's dense equations."""

import numpy as np
import pytest
import reference
from links import CONSTELLATIONS, TAPS, assert_identical, draw, draw_frames, gaussian

import dfbe


def assert_follows_paper(link, window, dtype=np.complex128, tolerance=1e-7):
    model = reference.whitened_model(link.samples, link.taps, link.noise_var, len(link.indices))
    expected = reference.aml(*model, link.points, window)
    indices, soft, sinr = link.equalize(
        method="aml", window=window, dtype=dtype, output=("indices", "soft", "sinr")
    )
    where = f"window={window}"
    np.testing.assert_array_equal(indices, expected.indices, err_msg=where)
    np.testing.assert_allclose(sinr, expected.sinr, rtol=tolerance, err_msg=where)
    np.testing.assert_allclose(soft, expected.soft, rtol=tolerance, atol=tolerance, err_msg=where)


@pytest.mark.parametrize("constellation", CONSTELLATIONS)
@pytest.mark.parametrize("length", range(1, 9))
def test_every_window_up_to_the_frame(rng, length, constellation):
    n = 18
    link = draw(rng, n, constellation, length=length, doppler=0.02, guard=True)
    for window in range(1, n + 1):
        assert_follows_paper(link, window)


@pytest.mark.parametrize("n", [1, 2, 3, 7])
@pytest.mark.parametrize("length", [1, 2, 5, 8])
def test_frame_shorter_than_the_window(rng, length, n):
    assert_follows_paper(draw(rng, n, "16qam", length=length, guard=True), window=10)


@pytest.mark.parametrize("taps", [TAPS, None], ids=["fixed", "fading"])
def test_long_frame_with_wrong_decisions_fed_back(rng, taps):
    link = draw(rng, 400, "16qam", taps=taps, snr_db=10, guard=True)
    assert link.errors(method="aml", window=7) > 0
    assert_follows_paper(link, window=7)


@pytest.mark.parametrize("window", [1, 3, 8, 30])
def test_frame_without_a_guard(rng, window):
    # Minimum-phase taps: without the guard's rows, the paper's Lambda is near singular for others.
    assert_follows_paper(draw(rng, 30, taps=TAPS), window)


@pytest.mark.parametrize("branches", [2, 3])
def test_branches(rng, branches):
    assert_follows_paper(draw(rng, 40, "16qam", branches=branches, snr_db=6, guard=True), window=6)


@pytest.mark.parametrize(
    ("branches", "shape"), [(1, (43,)), (2, (2,)), (2, (43, 1)), (2, (43, 2))], ids=str
)
def test_samples_are_weighted_by_their_noise(rng, branches, shape):
    noise_var = 10 ** rng.uniform(-2, 0, shape)
    link = draw(rng, 40, "8psk", noise_var=noise_var, branches=branches, guard=True)
    assert_follows_paper(link, window=6)


def test_arbitrary_points_of_any_energy(rng):
    points = 3 * gaussian(rng, 8)
    assert_follows_paper(draw(rng, 60, points - points.mean(), guard=True), window=6)


def test_single_precision(rng):
    link = draw(rng, 200, taps=TAPS, snr_db=18, guard=True)
    assert_follows_paper(link, window=8, dtype=np.complex64, tolerance=1e-4)


def test_default_window_is_twice_the_channel(rng):
    link = draw(rng, 100, length=3)
    assert_identical(
        link.equalize(method="aml", output="soft"),
        link.equalize(method="aml", output="soft", window=6),
    )


@pytest.mark.parametrize(("length", "window"), [(1, 1), (5, 1), (5, 5), (5, 10), (8, 30)])
def test_latency_is_no_more_than_the_window_needs(length, window):
    equalizer = dfbe.Equalizer("qpsk", channel_length=length, method="aml", window=window)
    assert equalizer.latency <= window + length - 2


def test_error_rate_on_the_papers_channel(rng):
    link = draw_frames(rng, 20_000, 128, "bpsk", length=5, snr_db=12)
    for window, expected in [(5, 8.1e-4), (10, 5.5e-4)]:
        rate = link.errors(method="aml", window=window) / link.indices.size
        assert rate == pytest.approx(expected, rel=0.3)
