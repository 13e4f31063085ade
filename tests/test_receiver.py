"""The receiver's interface: streams, cut-out frames, pickles and bad input."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from links import assert_same_bursts

import dfbe
from dfbe import Frame, Receiver, TruncatedFrameWarning, channel, sequences

TAPS = np.array([0.3 + 0.2j, -0.25j, 0.8 - 0.3j, 0.1 + 0.25j])
STRONGEST = 2
BARKER = [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
FRAME = Frame.with_preamble(sequences.m_sequence(63), 100, "qpsk")
PROBED = Frame.with_probes(BARKER, 32, "bpsk", repeats=4)


def transmit(rng, gaps, frame=FRAME, after=0, snr_db=22):
    """Return samples with a frame after each gap, and the frames' starts and bits."""
    bits = rng.integers(2, size=(len(gaps), frame.bit_count))
    parts = [np.pad(row, (gap, 0)) for gap, row in zip(gaps, frame.modulate(bits), strict=True)]
    clean = np.convolve(np.concatenate([*parts, np.zeros(after)]), TAPS)
    starts = np.cumsum(np.add(gaps, len(frame))) - len(frame) + STRONGEST
    return channel.add_noise(clean, snr_db, rng=rng), starts.tolist(), bits


def assert_received(bursts, starts, bits):
    assert [burst.start for burst in bursts] == starts
    assert np.array_equal([burst.bits for burst in bursts], bits)


@pytest.mark.parametrize("frame", [FRAME, PROBED], ids=["preamble", "probes"])
def test_block_sizes_do_not_change_a_bit(frame, rng):
    samples, starts, bits = transmit(rng, [0, 6900, 0, 0, 0, 7, 0, 0, 9000, 300], frame)
    whole = dfbe.receive(samples, frame)
    assert_received(whole, starts, bits)
    receiver = Receiver(frame)
    for cuts in (range(len(samples)), range(0, len(samples), 4096), rng.integers(17000, size=40)):
        bursts = [b for block in np.split(samples, sorted(cuts)) for b in receiver.process(block)]
        assert_same_bursts(bursts + receiver.flush(), whole)


def test_no_frame_is_lost_at_the_joins_of_chunks(rng):
    samples, starts, bits = transmit(rng, rng.integers(20, size=400), PROBED)
    assert_received(dfbe.receive(samples, PROBED, channel_length=4, doppler=0), starts, bits)


def test_a_long_frame_is_returned_without_waiting_for_another(rng):
    frame = Frame.with_probes(BARKER, 87, "bpsk", repeats=200, preamble=sequences.m_sequence(127))
    samples, starts, bits = transmit(rng, [500], frame, after=8192 + 300)
    assert_received(Receiver(frame, channel_length=4, doppler=0).process(samples), starts, bits)


def test_memory_is_bounded(rng):
    samples, *_ = transmit(rng, [0] * 20, PROBED, after=12000)
    receiver = Receiver(PROBED, channel_length=4, doppler=0)
    receiver.process(samples)
    tracemalloc.start()
    try:
        held = []
        for _ in range(30):
            receiver.process(samples)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] - held[9] < samples.nbytes


@pytest.mark.parametrize("cut", [0, 100, 7900, 8300, 16500])
def test_copies_and_pickles_continue_identically(cut, rng):
    samples, *_ = transmit(rng, [7500, 0, 0, 0, 0, 8000, 0], PROBED)
    receiver = Receiver(PROBED, channel_length=5, doppler=1e-3, max_cfo=0.04, method="dfe")
    if cut:
        receiver.process(samples[:cut])
    twins = [receiver.copy(), pickle.loads(pickle.dumps(receiver))]
    rest = receiver.process(samples[cut:]) + receiver.flush()
    for twin in twins:
        assert_same_bursts(twin.process(samples[cut:]) + twin.flush(), rest)


def test_a_newer_pickle_is_refused():
    state = {**Receiver(FRAME).__getstate__(), "version": 99}
    with pytest.raises(ValueError, match="newer dfbe"):
        Receiver.__new__(Receiver).__setstate__(state)


def test_reset_drops_the_stream(rng):
    samples, starts, bits = transmit(rng, [50])
    receiver = Receiver(FRAME)
    assert receiver.flush() == receiver.process([]) == receiver.flush() == []
    receiver.process(samples[:150])
    receiver.reset()
    assert_received(receiver.process(samples) + receiver.flush(), starts, bits)


@pytest.mark.parametrize(("frame", "kept"), [(FRAME, 70), (FRAME, 150), (PROBED, 150)])
def test_a_frame_cut_off_by_the_end_is_reported(frame, kept, rng):
    samples, starts, bits = transmit(rng, [30, 100], frame)
    with pytest.warns(TruncatedFrameWarning, match=f"sample {starts[1]} is cut off") as caught:
        bursts = dfbe.receive(samples[: starts[1] + kept], frame)
    assert_received(bursts, starts[:1], bits[:1])
    [warning] = caught
    assert warning.filename == __file__
    assert pickle.loads(pickle.dumps(warning.message)).start == starts[1]


def test_a_warning_raised_as_an_error_loses_no_burst(rng):
    samples, starts, bits = transmit(rng, [30, 100])
    receiver = Receiver(FRAME)
    receiver.process(samples[:-40])
    with warnings.catch_warnings(action="error"), pytest.raises(TruncatedFrameWarning):
        receiver.flush()
    assert_received(receiver.process(samples[-40:]) + receiver.flush(), starts, bits)


@pytest.mark.parametrize("channel_length", [None, 4])
@pytest.mark.parametrize("guard", [0, 20])
def test_a_missing_tail_or_guard_is_not_cut_off(channel_length, guard, rng):
    frame = Frame.with_probes(BARKER, 32, "bpsk", repeats=4, guard=guard)
    samples, starts, bits = transmit(rng, [0], frame)
    bursts = dfbe.receive(samples[: len(PROBED)], frame, channel_length=channel_length)
    assert_received(bursts, starts, bits)


@pytest.mark.parametrize("missed", [40, 60, 100])
def test_a_frame_that_began_before_the_stream_gives_nothing(missed, rng):
    samples, starts, bits = transmit(rng, [0, 0], PROBED)
    assert_received(dfbe.receive(samples[missed:], PROBED), [starts[1] - missed], bits[1:])


@pytest.mark.parametrize("frame", [FRAME, PROBED], ids=["preamble", "probes"])
@pytest.mark.parametrize("channel_length", [None, 4])
@pytest.mark.parametrize(
    ("before", "after"), [(0, 0), (0, 3), (64, 0), (0, 64), (45, 19), (64, 67)]
)
def test_demodulate_takes_any_margins(frame, channel_length, before, after, rng):
    samples, starts, bits = transmit(rng, [before], frame, after=after)
    burst = Receiver(frame, channel_length=channel_length).demodulate(samples[:-3])
    assert burst.start == starts[0]
    # Without the tail, the last symbols come in only on the weak first taps.
    assert np.array_equal(burst.bits[: None if after else -6], bits[0, : None if after else -6])


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_any_scale(scale, rng):
    samples, starts, bits = transmit(rng, [200, 0])
    assert_received(dfbe.receive((samples * scale).astype(np.complex64), FRAME), starts, bits)


def test_any_numeric_array(rng):
    bits = rng.integers(2, size=(1, PROBED.bit_count))
    samples = np.convolve(np.pad(PROBED.modulate(bits[0]).real, 40), [30, 90, -20]).astype(">i2")
    for block in (samples, samples.tolist(), samples[:, None], np.repeat(samples, 2)[::2]):
        assert_received(dfbe.receive(block, PROBED), [41], bits)


@pytest.mark.parametrize("value", [np.nan, complex(0, np.inf)])
def test_a_block_that_is_not_finite_leaves_the_stream_as_it_was(value, rng):
    samples, starts, bits = transmit(rng, [50, 70000])
    receiver = Receiver(FRAME)
    receiver.process(samples[:100])
    bad = samples[100:].copy()
    bad[69000] = value
    with pytest.raises(ValueError, match=r"block\[69000\] is (nan|inf)"):
        receiver.process(bad)
    assert_received(receiver.process(samples[100:]) + receiver.flush(), starts, bits)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Receiver(FRAME.known), TypeError, "frame must be a dfbe.Frame"),
        (lambda: Receiver(Frame([0, np.nan], "bpsk")), ValueError, "known symbols other than 0"),
        (lambda: Receiver(FRAME, sps="2"), TypeError, "sps must be 1, or from 1.5 to 64"),
        (lambda: Receiver(FRAME, sps=2, branches=9), ValueError, "at most 8 when sps is above 1"),
        (lambda: Receiver(FRAME, channel_length=65), ValueError, "channel_length must be from"),
        (lambda: Receiver(FRAME, doppler=5), ValueError, "doppler is 5.0.*cycles per symbol"),
        (lambda: Receiver(FRAME, max_cfo=np.nan), ValueError, "max_cfo is nan"),
        (lambda: Receiver(FRAME, max_cfo=[0.1]), TypeError, "max_cfo must be one number"),
        (lambda: Receiver(FRAME, method="lms"), ValueError, "method must be one of"),
        (lambda: Receiver(FRAME).process(1j), ValueError, r"block must have shape \(n,\)"),
        (lambda: Receiver(FRAME).process(b"ab"), TypeError, "block must hold numbers"),
        (lambda: dfbe.receive([1], FRAME, branches=2), ValueError, r"samples .* \(n, 2\)"),
        (lambda: Receiver(FRAME).demodulate(np.ones(162)), ValueError, "163 to 355 .* got 162"),
        (lambda: Receiver(FRAME).demodulate(np.ones(999)), ValueError, r"use receive\(\)"),
        (lambda: dfbe.receive([1], Frame([1, np.nan], "bpsk")), ValueError, "use demodulate"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_importing_dfbe_does_not_import_scipy():
    subprocess.run(
        [sys.executable, "-c", "import sys, dfbe; assert 'scipy' not in sys.modules"], check=True
    )
