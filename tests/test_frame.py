"""Frame layouts, modulation, equality and pickles."""

import pickle

import numpy as np
import pytest

from dfbe import Constellation, Frame

NAN = np.nan
KNOWN = [0.5 + 2j, NAN, NAN, -1, NAN, 0]
SCRAMBLER = [1j, -1, np.exp(0.3j)]


def test_modulate_places_and_scrambles_the_data(rng):
    frame = Frame(KNOWN, "qpsk", SCRAMBLER)
    assert (len(frame), frame.data_count, frame.bit_count) == (6, 3, 6)
    bits = rng.integers(2, size=6)
    a, b, c = Constellation("qpsk").modulate(bits) * SCRAMBLER
    assert np.allclose(frame.modulate(bits), [0.5 + 2j, a, b, -1, c, 0])


def test_modulate_takes_frames_in_a_row_and_in_a_batch(rng):
    frame = Frame(KNOWN, "8psk", SCRAMBLER)
    bits = rng.integers(2, size=(4, 9))
    singly = np.array([frame.modulate(row) for row in bits])
    assert np.allclose(frame.modulate(bits), singly)
    assert np.allclose(frame.modulate(bits.reshape(2, 18)), singly.reshape(2, 12))
    assert frame.modulate([]).shape == (0,)


def test_scrambler_is_ignored_at_known_symbols():
    frame = Frame(KNOWN, "qpsk", [NAN, 1j, -1, 0, np.exp(0.3j), 7])
    assert np.array_equal(frame.scrambler, [1, 1j, -1, 1, np.exp(0.3j), 1])
    assert frame == Frame(KNOWN, "qpsk", SCRAMBLER)


@pytest.mark.parametrize(
    ("frame", "known"),
    [
        (Frame.with_preamble([1, 2j], 2, "bpsk", guard=1), [1, 2j, NAN, NAN, 0]),
        (Frame.with_midamble([1, 2j], 1, "bpsk", guard=2), [NAN, 1, 2j, NAN, 0, 0]),
        (Frame.with_probes([2j], 1, "bpsk", repeats=2), [2j, NAN, 2j, NAN, 2j]),
        (Frame.with_probes([2j], 1, "bpsk", repeats=1, preamble=[3, 4]), [3, 4, NAN, 2j]),
        (Frame.with_probes([2j], 1, "bpsk", repeats=1, preamble=[], guard=1), [NAN, 2j, 0]),
        (Frame.from_parts([2, [3], 0, np.int8(1), [0, 0]], "bpsk"), [NAN, NAN, 3, NAN, 0, 0]),
    ],
)
def test_layouts(frame, known):
    assert np.array_equal(frame.known, known, equal_nan=True)
    assert frame.scrambler is None


def test_layouts_pass_the_scrambler_on():
    for frame in (
        Frame.with_preamble([1], 2, "bpsk", scrambler=[1j, -1]),
        Frame.with_midamble([1], 1, "bpsk", scrambler=[1j, -1]),
        Frame.with_probes([1], 1, "bpsk", repeats=2, scrambler=[1j, -1]),
        Frame.from_parts([[1], 2], "bpsk", scrambler=[1j, -1]),
    ):
        assert frame.modulate([0, 0])[np.isnan(frame.known)].tolist() == [1j, -1]


def test_frames_are_immutable():
    known = np.array(KNOWN)
    frame = Frame(known, "qpsk", SCRAMBLER)
    known[0] = 9
    assert frame.known[0] == KNOWN[0]
    for array in (frame.known, frame.scrambler):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError):
        frame.known = known


def test_equality_and_hash():
    frame = Frame(KNOWN, "qpsk")
    same = Frame([0.5 + 2j, complex(1, NAN), NAN, -1, NAN, -0.0], "4psk", np.ones(3))
    assert frame == same
    assert hash(frame) == hash(same)
    assert frame != Frame(KNOWN, "bpsk")
    assert frame != Frame(KNOWN, "qpsk", SCRAMBLER)
    assert frame != Frame(KNOWN[:-1], "qpsk")
    assert frame != KNOWN


@pytest.mark.parametrize("scrambler", [None, SCRAMBLER])
def test_pickle(scrambler):
    frame = Frame(KNOWN, [1, 2j, -3, 4], scrambler)
    assert pickle.loads(pickle.dumps(frame)) == frame
    with pytest.raises(ValueError, match="newer dfbe"):
        Frame.__new__(Frame).__setstate__({**frame.__getstate__(), "version": 99})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Frame([1, -1], "bpsk"), ValueError, "known must be NaN at each data"),
        (lambda: Frame([[1, NAN]], "bpsk"), ValueError, r"known must be a 1-D.*\(1, 2\)"),
        (lambda: Frame([1, np.inf, NAN], "bpsk"), ValueError, r"known\[1\] is inf"),
        (lambda: Frame([1, None], "bpsk"), TypeError, "known must hold numbers"),
        (lambda: Frame(KNOWN, "bpsk", [1, 1]), ValueError, "6 symbols or of its 3 data.*got 2"),
        (lambda: Frame(KNOWN, "bpsk", [1, 0, 1]), ValueError, r"scrambler\[1\]"),
        (lambda: Frame(KNOWN, "bpsk").modulate([0, 1]), ValueError, "frame's 3 along"),
        (lambda: Frame(KNOWN, "bpsk").modulate([0, 1, 2]), ValueError, r"bits\[2\]"),
        (lambda: Frame.with_preamble([1, NAN], 4, "bpsk"), ValueError, r"preamble\[1\]"),
        (lambda: Frame.with_preamble([1], 0, "bpsk"), ValueError, "data must be from 1"),
        (lambda: Frame.with_midamble([1], 4, "bpsk", guard=-1), ValueError, "guard must be"),
        (lambda: Frame.with_probes([1], 9, "bpsk", repeats=10**12), ValueError, "at most"),
        (lambda: Frame.from_parts([[1], 2.0], "bpsk"), TypeError, r"parts\[1\] must be an int"),
        (lambda: Frame.from_parts([[1]], "bpsk"), ValueError, "parts must include a count"),
        (lambda: Frame.from_parts(5, "bpsk"), TypeError, "parts must be a list"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
