"""Constellation against the 3GPP TS 38.211 formulas and direct sums."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp

from dfbe._constellation import Constellation

NAMES = ["bpsk", "qpsk", "8psk", "64psk", "2pam", "4pam", "32pam", "16qam", "256qam", "4096qam"]
SKEWED = [0.3 + 1j, -2, 1.5 - 0.2j, 4j, 0, 1, 2 + 2j, -1 - 3j]


def labels(width):
    return np.array([[int(b) for b in f"{i:0{width}b}"] for i in range(2**width)])


def noisy(shape):
    rng = np.random.default_rng(1)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize(
    ("name", "axis", "energy"),
    [
        ("qpsk", lambda a: a, 2),
        ("16qam", lambda a, b: a * (2 - b), 10),
        ("64qam", lambda a, b, c: a * (4 - b * (2 - c)), 42),
        ("256qam", lambda a, b, c, d: a * (8 - b * (4 - c * (2 - d))), 170),
        ("1024qam", lambda a, b, c, d, e: a * (16 - b * (8 - c * (4 - d * (2 - e)))), 682),
    ],
)
def test_qam_follows_38_211(name, axis, energy):
    c = Constellation(name)
    signs = 1 - 2 * labels(c.bits_per_symbol).T
    expected = (axis(*signs[0::2]) + 1j * axis(*signs[1::2])) / np.sqrt(energy)
    np.testing.assert_allclose(c.points, expected, atol=1e-15)


def test_psk_and_pam_points():
    assert Constellation("bpsk").points.tolist() == [1, -1]
    np.testing.assert_allclose(Constellation("4pam").points * np.sqrt(5), [1, 3, -1, -3])
    ring = Constellation("8psk").points[[0, 1, 3, 2, 6, 7, 5, 4]]
    np.testing.assert_allclose(ring, np.exp(2j * np.pi * np.arange(8) / 8), atol=1e-15)


@pytest.mark.parametrize("name", NAMES)
def test_unit_energy_and_gray_labels(name):
    points = Constellation(name).points
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    for i in range(0, len(points), 1 + len(points) // 300):
        distance = abs(points - points[i])
        distance[i] = np.inf
        for j in np.flatnonzero(distance < 1.001 * distance.min()):
            assert (i ^ int(j)).bit_count() == 1


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("QAM-16", "16qam"), ("16 QAM", "16qam"), ("psk_8", "8psk"), ("PSK4", "qpsk")],
)
def test_spellings(spelling, name):
    assert repr(Constellation(spelling)) == f"Constellation('{name}')"
    assert Constellation(spelling).points is Constellation(name).points


@pytest.mark.parametrize("name", ["", "qam", "32qam", "2qam", "1psk", "6psk", "8192pam", "4qam4"])
def test_unknown_name_lists_the_valid_ones(name):
    with pytest.raises(ValueError, match=f"bpsk.*qpsk.*Nqam.*got '{name}'"):
        Constellation(name)


def test_given_points_are_copied_unscaled_and_read_only():
    given = np.array([-3, -1, 1, 3], ">c16")
    c = Constellation(given)
    given[0] = 9
    assert c.points.tolist() == [-3, -1, 1, 3]
    assert c.points.dtype == np.complex128
    with pytest.raises(ValueError, match="WRITEABLE"):
        c.points.flags.writeable = True


@pytest.mark.parametrize(
    ("points", "error", "message"),
    [
        ([1], ValueError, "2 to 4096"),
        (16, ValueError, "1-D"),
        (np.arange(4097), ValueError, "2 to 4096"),
        ([[1, 2], [3, 4]], ValueError, r"\(2, 2\)"),
        ([1, np.nan], ValueError, r"\[1\] is nan.*finite"),
        ([0.0, 2, -0.0], ValueError, r"\[2\] is .*distinct"),
        (None, TypeError, "got None"),
        (["a", "b"], TypeError, "constellation"),
    ],
)
def test_bad_points(points, error, message):
    with pytest.raises(error, match=message):
        Constellation(points)


def test_three_points_carry_no_bits():
    c = Constellation([-1, 0, 1])
    assert len(c) == 3
    for call in (
        lambda: c.bits_per_symbol,
        lambda: c.modulate([0, 1]),
        lambda: c.demodulate([0]),
        lambda: c.llr([0], 1),
    ):
        with pytest.raises(ValueError, match=r"power of two.*got 3"):
            call()


@pytest.mark.parametrize("spec", [*NAMES, SKEWED])
def test_bits_and_llrs_match_direct_sums(spec):
    c = Constellation(spec)
    table = labels(c.bits_per_symbol)
    np.testing.assert_array_equal(c.modulate(table.ravel()), c.points)
    np.testing.assert_array_equal(c.modulate(table.astype(bool)), c.points[:, None])

    values = noisy((3, 20))
    squared = abs(values[..., None] - c.points) ** 2
    bits = c.demodulate(values)
    assert bits.dtype == np.uint8
    np.testing.assert_array_equal(bits, table[squared.argmin(-1)].reshape(3, -1))

    variance = np.array([[2.0], [0.1], [1e-5]])
    metric = -squared / variance[..., None]
    ratios = [
        logsumexp(metric[..., b == 0], -1) - logsumexp(metric[..., b == 1], -1) for b in table.T
    ]
    expected = np.stack(ratios, -1).reshape(3, -1)
    np.testing.assert_allclose(c.llr(values, variance), expected, rtol=1e-9, atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise_var", [0, -0.0, 1e-320, 1e-30])
@pytest.mark.parametrize("scale", [1, 1e30, 1e300])
def test_llr_is_finite_with_the_right_sign(noise_var, scale):
    c = Constellation("16qam")
    values = scale * noisy(50)
    llr = c.llr(values, noise_var)
    assert np.isfinite(llr.astype(np.float32)).all()
    np.testing.assert_array_equal(llr < 0, c.demodulate(values))


def test_llr_is_zero_without_information():
    assert not Constellation("qpsk").llr([0], 0).any()
    assert not Constellation("16qam").llr([0.3 - 1j], np.inf).any()


@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e9, 1e100])
def test_units_do_not_matter(scale):
    values = noisy(50)
    scaled = Constellation(scale * np.array(SKEWED)).llr(scale * values, 0.3 * scale**2)
    np.testing.assert_allclose(scaled, Constellation(SKEWED).llr(values, 0.3))


def test_llr_memory_is_bounded():
    c, values = Constellation("4096qam"), noisy(1000)
    tracemalloc.start()
    c.llr(values, 0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6  # all the distances at once would take 33 MB


def test_empty_and_scalar_input():
    c = Constellation("qpsk")
    assert c.modulate([]).shape == c.demodulate([]).shape == (0,)
    assert c.llr(np.zeros((0, 3)), 1).shape == (0, 6)
    assert c.demodulate(1 - 1j).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("method", "arguments", "error", "message"),
    [
        ("modulate", ([0, 1, 1],), ValueError, "multiple of 2"),
        ("modulate", ([0, -1],), ValueError, r"\[1\] is -1.*0 or 1"),
        ("modulate", ("01",), TypeError, "bits"),
        ("demodulate", ([1, np.inf],), ValueError, r"values\[1\] is inf"),
        ("llr", ([1], -1), ValueError, "noise_var.*-1"),
        ("llr", ([1], np.nan), ValueError, "noise_var.*nan"),
        ("llr", ([1], 1j), TypeError, "noise_var"),
        ("llr", ([1, 2, 3], [1, 2]), ValueError, "noise_var must broadcast"),
    ],
)
def test_bad_arguments(method, arguments, error, message):
    with pytest.raises(error, match=message):
        getattr(Constellation("qpsk"), method)(*arguments)


def test_equality_and_hash_follow_the_points():
    same = ["bpsk", "2pam", [1, complex(-1, -0.0)], Constellation("BPSK")]
    assert len({Constellation(spec) for spec in same}) == 1
    assert Constellation("bpsk") != Constellation([-1, 1])
    assert Constellation("bpsk") != "bpsk"


@pytest.mark.parametrize("spec", ["8psk", SKEWED])
def test_pickle_and_copy(spec):
    c = Constellation(spec)
    for clone in (pickle.loads(pickle.dumps(c)), copy.deepcopy(c)):
        assert clone == c
        assert repr(clone) == repr(c)
        assert not clone.points.flags.writeable


def test_newer_pickle_is_refused():
    state = Constellation("qpsk").__getstate__()
    state["version"] += 1
    with pytest.raises(ValueError, match="newer dfbe"):
        Constellation.__new__(Constellation).__setstate__(state)
