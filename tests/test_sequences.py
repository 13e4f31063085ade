"""Training sequences have the correlations that define them."""

import numpy as np
import pytest

from dfbe import sequences


def cyclic_autocorrelation(values):
    return np.fft.ifft(np.abs(np.fft.fft(values)) ** 2)


@pytest.mark.parametrize("degree", range(2, 21))
def test_m_sequence_passes_through_every_state_but_zero(degree):
    symbols = sequences.m_sequence(2**degree - 1)
    assert set(np.unique(symbols)) == {-1, 1}
    bits = (symbols < 0).astype(np.int32)
    states = sum(np.roll(bits, -i) << i for i in range(degree))
    assert np.array_equal(np.bincount(states), np.arange(2**degree) > 0)


@pytest.mark.parametrize("length", [3, 63, 255, 8191])
def test_m_sequence_has_two_valued_autocorrelation(length):
    expected = np.r_[length, -np.ones(length - 1)]
    assert np.allclose(cyclic_autocorrelation(sequences.m_sequence(length)), expected)


def test_m_sequence_follows_its_shift_register():
    bits = [1] * 6
    while len(bits) < 63:
        bits.append(bits[-6] ^ bits[-5])
    assert np.array_equal(sequences.m_sequence(63), 1 - 2 * np.array(bits))


@pytest.mark.parametrize(("length", "root"), [(2, 1), (63, 25), (64, 7), (2**20, 2**20 - 1)])
def test_zadoff_chu_is_orthogonal_to_its_shifts(length, root):
    symbols = sequences.zadoff_chu(length, root)
    assert np.allclose(np.abs(symbols), 1)
    assert np.abs(cyclic_autocorrelation(symbols)[1:]).max() < 1e-12 * length


def test_zadoff_chu_turns_clockwise():
    n = np.arange(13)
    assert np.allclose(sequences.zadoff_chu(13, 3), np.exp(-3j * np.pi * n * (n + 1) / 13))


@pytest.mark.parametrize(
    ("function", "arguments", "error", "message"),
    [
        (sequences.m_sequence, (64,), ValueError, "such as 63 or 127, got 64"),
        (sequences.m_sequence, (1,), ValueError, "length must be from 3"),
        (sequences.m_sequence, (63.0,), TypeError, "length must be an integer"),
        (sequences.zadoff_chu, (63, 21), ValueError, "root must share no factor"),
        (sequences.zadoff_chu, (63, 0), ValueError, "root must be from 1 to 62"),
    ],
)
def test_bad_arguments(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(*arguments)
