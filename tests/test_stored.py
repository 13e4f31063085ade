"""Pickles made by earlier releases open whole, and their streams go on.

`python tests/test_stored.py` writes a sample of each format whose version has none yet. When a
format changes, add its new sample and keep the old ones.
test_stored_streams.py has streams in many more states.
"""

import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

import dfbe

FOLDER = Path(__file__).parent / "data" / "pickles"
TAPS = np.array([0.3j, 0.8, -0.4 + 0.2j])
CUT = 700  # samples that a stored stream has had
SPS, RADIO_CUT = 2.5, 4000

# Nothing here is drawn, since a generator's output may change between NumPy releases.
BITS = (np.arange(4000) ** 3 % 1009 % 2).astype(np.uint8)
SYMBOLS = ((1 - 2.0 * BITS[::2]) + 1j * (1 - 2.0 * BITS[1::2])) / np.sqrt(2)
KNOWN = np.where(np.arange(200) < 64, SYMBOLS[:200], np.nan)
PILOTS = np.where(np.arange(1900) % 45 < 13, SYMBOLS[100:], np.nan)
FRAMES = np.tile(SYMBOLS[:200], 5)


def received(symbols):
    return np.convolve(symbols, TAPS) + 0.02 * np.exp(1j * np.arange(len(symbols) + 2) ** 2)


def from_a_radio():
    """Triangular pulses on a clock that is 500 ppm fast, with an image, a tone and DC."""
    symbol_spaced = received(np.tile(SYMBOLS, 2))
    n = np.arange(int(4000 * SPS))
    signal = np.interp(n * 1.0005 / SPS, np.arange(len(symbol_spaced)), symbol_spaced)
    return signal + 0.05 * signal.conj() + np.exp(0.3j * n) + 0.5


def make():
    streams = {
        "beam": dfbe.Equalizer("qpsk", taps=TAPS, noise_var=1e-3, output="bits"),
        "lmmse": dfbe.Equalizer("qpsk", taps=TAPS, noise_var=1e-3, output="bits", method="lmmse"),
        "training": dfbe.Equalizer("qpsk", channel_length=3, training=SYMBOLS[:100], output="bits"),
        "pilots": dfbe.Equalizer(
            "qpsk",
            channel_length=3,
            training=SYMBOLS[:100],
            pilots=PILOTS,
            doppler=0.003,
            output="bits",
        ),
    }
    for equalizer in streams.values():
        equalizer.process(received(SYMBOLS)[:CUT])
    oversampled = dfbe.Equalizer("qpsk", training=SYMBOLS[:100], sps=SPS, output="bits")
    oversampled.process(from_a_radio()[:RADIO_CUT])
    frame = dfbe.Frame(KNOWN, "qpsk")
    receiver = dfbe.Receiver(frame, channel_length=3, doppler=0)
    assert receiver.process(received(FRAMES)[:300]) == []
    waveform, file = dfbe.io.Waveform(frame, 2400, 0.35, name="test"), io.BytesIO()
    np.save(file, received(FRAMES[:200]))
    file.seek(0)
    [recorded] = dfbe.io.receive_file(file, waveform, rate=2400)
    return {
        **{f"equalizer-{name}": equalizer for name, equalizer in streams.items()},
        "oversampled": oversampled,
        "constellation": dfbe.Constellation([0, 1, 2j, 3]),
        "frame": frame,
        "waveform": waveform,
        "receiver": receiver,
        "recorded-burst": recorded,
        "burst": receiver.demodulate(received(FRAMES[:200])),
    }


def stored(kind):
    paths = sorted(FOLDER.glob(f"{kind}-*.pickle"))
    assert paths
    return [pickle.loads(path.read_bytes()) for path in paths]


def test_equalizers():
    for equalizer in stored("equalizer"):
        rest = equalizer.process(received(SYMBOLS)[CUT:]), equalizer.flush(guard=True)
        bits = np.concatenate(rest)
        assert len(bits) > len(BITS) - 2 * CUT
        np.testing.assert_array_equal(bits, BITS[-len(bits) :])


def test_a_stream_that_tracks_its_clock_and_cancels():
    for equalizer in stored("oversampled"):
        bits = np.r_[equalizer.process(from_a_radio()[RADIO_CUT:]), equalizer.flush()]
        np.testing.assert_array_equal(bits[:5900], np.tile(BITS, 2)[2048:][:5900])


def test_constellations_and_frames():
    assert all(each == dfbe.Constellation([0, 1, 2j, 3]) for each in stored("constellation"))
    assert all(each == dfbe.Frame(KNOWN, "qpsk") for each in stored("frame"))
    waveform = dfbe.io.Waveform(dfbe.Frame(KNOWN, "qpsk"), 2400, 0.35, name="test")
    assert all(each == waveform for each in stored("waveform"))


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot open NumPy 2's arrays")
def test_receivers_and_bursts():
    for receiver in stored("receiver"):
        bursts = receiver.process(received(FRAMES)[300:]) + receiver.flush()
        assert [burst.start for burst in bursts] == [1, 201, 401, 601, 801]
        np.testing.assert_array_equal([burst.bits for burst in bursts], [BITS[128:400]] * 5)
    for burst in stored("burst"):
        assert (burst.start, burst.taps.shape) == (1, (202, 3))
        assert vars(burst)["locked"] is True
        np.testing.assert_array_equal(burst.llr < 0, BITS[128:400])
    for burst in stored("recorded-burst"):
        assert burst.time == 1 / 2400
        assert vars(burst)["locked"] is True
        np.testing.assert_array_equal(burst.bits, BITS[128:400])
        np.testing.assert_allclose(burst.samples, received(FRAMES[:200])[65:201])


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, value in make().items():
        # The samples of version 1 are named for the release that wrote them.
        state = value.__getstate__()
        version = state["version"] if isinstance(state, dict) and "version" in state else 1
        path = FOLDER / f"{name}-v{version}.pickle"
        if version > 1 and not path.exists():
            path.write_bytes(pickle.dumps(value, protocol=4))
            print(path, file=sys.stderr)
