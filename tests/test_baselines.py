"""The linear and decision feedback baselines against dense solutions."""

import numpy as np
import pytest
import reference
from links import TAPS, draw

DOUBLE = {"dtype": np.complex128, "output": ("indices", "soft", "sinr")}


def model(link):
    return reference.whitened_model(link.samples, link.taps, link.noise_var, len(link.indices))


def assert_detection(actual, expected, tolerance=1e-8):
    indices, soft, sinr = actual
    np.testing.assert_array_equal(indices, expected.indices)
    np.testing.assert_allclose(soft, expected.soft, atol=tolerance, rtol=tolerance)
    np.testing.assert_allclose(sinr, expected.sinr, rtol=tolerance)


def uneven_link(rng, n, length, branches, guard=True, constellation="16qam"):
    shape = (n + (length - 1) * guard, *[branches] * (branches > 1))
    noise_var = rng.uniform(0.02, 0.2, shape)
    options = {"length": length, "branches": branches, "guard": guard, "doppler": 0.01}
    return draw(rng, n, constellation, noise_var=noise_var, **options)


@pytest.mark.parametrize("branches", [1, 2])
@pytest.mark.parametrize("length", [1, 2, 3, 5, 8])
@pytest.mark.parametrize(("method", "guard"), [("lmmse", True), ("lmmse", False), ("zf", True)])
def test_block_solution(rng, method, guard, length, branches):
    link = uneven_link(rng, 40, length, branches, guard)
    expected = reference.linear(*model(link), link.points, mmse=method == "lmmse")
    assert_detection(link.equalize(method=method, **DOUBLE), expected)


@pytest.mark.parametrize(("method", "n"), [("lmmse", 900), ("zf", 900)])
def test_block_solution_of_a_frame_longer_than_a_segment(rng, method, n):
    link = draw(rng, n, taps=TAPS, snr_db=30, guard=True)
    r, H = model(link)
    inverse = np.linalg.inv(H.conj().T @ H + (method == "lmmse") * np.eye(n))
    bias = 1 - (method == "lmmse") * np.diag(inverse).real
    soft = link.equalize(method=method, dtype=np.complex128, output="soft")
    np.testing.assert_allclose(soft, inverse @ H.conj().T @ r / bias, atol=1e-9)


@pytest.mark.parametrize("method", ["lmmse", "zf"])
def test_streams_and_very_long_frames_come_close_to_the_block_solution(rng, method):
    link = draw(rng, 40_000, taps=[1, 0.3j, 0.1 - 0.2j], snr_db=15)
    options = {"method": method, "dtype": np.complex128, "output": "soft"}
    exact = link.equalize(samples=link.samples[:20_000], **options)[:19_000]
    np.testing.assert_allclose(link.equalize(**options)[:19_000], exact, atol=1e-9)
    np.testing.assert_allclose(link.stream(link.equalizer(**options))[:19_000], exact, atol=1e-7)


@pytest.mark.parametrize("window", [1, 2, 7, 12, 90])
@pytest.mark.parametrize(("length", "branches"), [(1, 1), (4, 1), (3, 2)])
def test_finite_lmmse(rng, length, branches, window):
    link = uneven_link(rng, 40, length, branches)
    delay = min((window + length - 2) // 2, window - 1)

    def rows(k):
        return slice(max(k + delay + 1 - window, 0) * branches, (k + delay + 1) * branches)

    expected = reference.linear(*model(link), link.points, mmse=True, rows=rows)
    assert_detection(link.equalize(method="lmmse", window=window, **DOUBLE), expected)


def test_finite_zf(rng):
    link = uneven_link(rng, 40, 3, 2)
    expected = reference.linear(
        *model(link), link.points, mmse=False, rows=lambda k: slice(max(2 * k - 4, 0), 2 * k + 10)
    )
    assert_detection(link.equalize(method="zf", window=7, **DOUBLE), expected, 1e-6)


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize("window", [None, 1, 3, 50])
@pytest.mark.parametrize(("length", "branches"), [(1, 1), (2, 1), (5, 1), (7, 1), (3, 2)])
def test_dfe(rng, length, branches, window, guard):
    link = uneven_link(rng, 40, length, branches, guard)
    expected = reference.dfe(*model(link), link.points, window or 2 * length, branches=branches)
    assert_detection(link.equalize(method="dfe", window=window, **DOUBLE), expected)


@pytest.mark.parametrize("branches", [1, 2])
def test_zf_dfe(rng, branches):
    link = uneven_link(rng, 40, 3, 2) if branches == 2 else draw(rng, 40, taps=TAPS, guard=True)
    expected = reference.dfe(*model(link), link.points, 6, mmse=False, branches=branches)
    assert_detection(link.equalize(method="zf-dfe", window=6, **DOUBLE), expected, 1e-6)


@pytest.mark.parametrize(("length", "branches", "window"), [(2, 1, 4), (5, 1, 10), (4, 2, 3)])
def test_bad(rng, length, branches, window):
    overruled = 0
    for _ in range(10):
        link = uneven_link(rng, 60, length, branches)
        options = {"window": window, "dtype": np.complex128, "output": "indices"}
        indices = link.equalize(method="bad", **options)
        expected = reference.bad(*model(link), link.points, window, length, branches)
        np.testing.assert_array_equal(indices, expected)
        overruled += np.count_nonzero(indices != link.equalize(method="dfe", **options))
    assert overruled > 0


def test_bad_as_a_stream_is_nearly_as_good(rng):
    streamed = whole = forward = 0
    for _ in range(20):
        link = draw(rng, 4000, length=5, snr_db=11, guard=True)
        indices = link.stream(link.equalizer(method="bad", output="indices"))
        streamed += np.count_nonzero(indices != link.indices)
        whole += link.errors(method="bad")
        forward += link.errors(method="dfe")
    assert streamed < 1.05 * whole < 0.9 * forward


@pytest.mark.parametrize("method", ["lmmse", "zf"])
def test_known_symbols_and_the_mean_are_cancelled(rng, method):
    points = np.array([0, 2, 1 + 3j])
    known = np.where(np.arange(30) % 4 == 1, 0.5 - 2j, np.nan)
    link = draw(rng, 30, points, known=known, guard=True)
    r, H = model(link)
    data, mean, deviation = np.isnan(known), points.mean(), points.std()
    rest = r - H @ np.where(data, mean, known)
    expected = reference.linear(rest, H[:, data] * deviation, points, mmse=method == "lmmse")
    _, soft, sinr = link.equalize(method=method, known=known, **DOUBLE)
    np.testing.assert_allclose(soft[data], mean + deviation * expected.soft, atol=1e-8)
    np.testing.assert_allclose(sinr[data], expected.sinr, rtol=1e-8)
