"""From bits to a recording and back, through dfbe.io."""

import dataclasses
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import dfbe
from dfbe import io, sequences

DATA = Path(__file__).parent / "data"
FRAME = dfbe.Frame.with_probes(
    sequences.m_sequence(31), 60, "qpsk", repeats=3, preamble=sequences.m_sequence(127)
)
WAVEFORM = io.Waveform(FRAME, 2400, 0.35)


def assert_received(bursts, sent, most_delay=6):
    np.testing.assert_array_equal([burst.bits for burst in bursts], sent.bits)
    delays = ([burst.time for burst in bursts] - sent.times) * 2400
    assert ((delays > -0.6) & (delays < most_delay)).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("iq.wav", {}),
        ("audio.wav", {"carrier": 1800, "rate": 11_025}),
        ("lower.wav", {"carrier": -1800}),
        ("x.sigmf-meta", {"carrier": -20e3, "rate": 96e3}),
        ("x.sigmf", {}),
        ("x.npy", {"rate": 4800}),
        ("x.cfile", {"rate": 250e3, "carrier": 100e3}),
        ("x.cu8", {"rate": 7777.7}),
    ],
)
def test_every_kind_of_file(tmp_path, rng, name, options):
    sent = io.transmit_file(tmp_path / name, WAVEFORM, offset_hz=-31, rng=rng, **options)
    bursts = list(io.receive_file(tmp_path / name, WAVEFORM, **options))
    assert_received(bursts, sent)
    for burst in bursts:
        assert burst.offset_hz == pytest.approx(-31, abs=1)


@pytest.mark.parametrize("channel", ["none", "hf-mid-disturbed", "Proakis B", "gsm-hilly-terrain"])
def test_named_channels(tmp_path, rng, channel):
    bits = rng.integers(2, size=2 * FRAME.bit_count)
    path = tmp_path / "x.wav"
    sent = io.transmit_file(path, WAVEFORM, bits, channel=channel, snr_db=45, gap=0, rng=rng)
    assert sent.bits.ravel().tolist() == bits.tolist()
    assert_received(list(io.receive_file(path, WAVEFORM)), sent)


@pytest.mark.parametrize("carrier", [0, 2000], ids=["iq", "audio"])
def test_the_snr_gives_the_textbook_error_rate(tmp_path, rng, carrier):
    # QPSK at an Es/N0 of 7 dB errs on Q(sqrt(5.01)) of its bits; 0.5 dB less gives 37% more.
    path = tmp_path / "x.wav"
    sent = io.transmit_file(
        path, WAVEFORM, frames=150, gap=20, channel="none", snr_db=7, carrier=carrier, rng=rng
    )
    bursts = list(io.receive_file(path, WAVEFORM, carrier=carrier, doppler_hz=0))
    assert 0.9 < np.mean([burst.bits for burst in bursts] != sent.bits) / 0.0126 < 1.37
    assert np.median([burst.time for burst in bursts] - sent.times) == pytest.approx(0, abs=1e-4)


def test_samples_are_the_data_before_equalization(tmp_path, rng):
    path = tmp_path / "x.npy"
    sent = io.transmit_file(path, WAVEFORM, frames=60, channel="none", snr_db=40, rng=rng)
    for burst in io.receive_file(path, WAVEFORM, rate=sent.rate):
        gains = burst.samples / burst.symbols
        assert np.std(gains) < 0.05 * abs(np.mean(gains))


@pytest.mark.parametrize("carrier", [0, 1800])
def test_a_mirrored_spectrum_needs_swap_iq(tmp_path, rng, carrier):
    frame = dfbe.Frame.with_preamble(rng.choice([1, 1j, -1, -1j], 100), 100, "qpsk")
    waveform, path = io.Waveform(frame, 2400, 0.35), tmp_path / "x.wav"
    sent = io.transmit_file(path, waveform, carrier=-carrier, rng=rng)
    if not carrier:
        with io.open_recording(path) as recording:
            samples = recording.read()
        io.write_recording(path, samples.imag + 1j * samples.real, sent.rate)
    assert list(io.receive_file(path, waveform, carrier=carrier)) == []
    assert_received(list(io.receive_file(path, waveform, carrier=carrier, swap_iq=True)), sent)


@pytest.mark.parametrize("antennas", [1, 2, 9])
def test_one_sample_per_symbol_on_several_antennas(tmp_path, rng, antennas):
    bits = rng.integers(2, size=FRAME.bit_count)
    taps = rng.normal(size=(antennas, 6)).view(complex)
    clean = np.transpose([np.convolve(np.pad(FRAME.modulate(bits), 240), each) for each in taps])
    np.save(tmp_path / "x.npy", dfbe.channel.add_noise(clean, 20, rng=rng).squeeze())
    [burst] = io.receive_file(tmp_path / "x.npy", WAVEFORM, rate=2400)
    assert burst.bits.tolist() == bits.tolist()
    assert burst.time == pytest.approx(0.1, abs=0.001)


def test_a_frame_that_is_cut_off_is_reported_in_seconds(tmp_path, rng):
    path = tmp_path / "x.cf32"
    sent = io.transmit_file(path, WAVEFORM, channel="none", rng=rng)
    path.write_bytes(path.read_bytes()[: 8 * int((sent.times[2] + 0.1) * sent.rate)])
    with pytest.warns(io.RecordingWarning, match=f"inside the frame at {sent.times[2]:.6g} s"):
        assert len(list(io.receive_file(path, WAVEFORM, rate=sent.rate))) == 2


def test_memory_does_not_grow_with_the_file(tmp_path, rng):
    def peak(seconds):
        path = tmp_path / "noise.ci8"
        path.write_bytes(rng.bytes(2 * 9600 * seconds))
        tracemalloc.start()
        try:
            assert (
                io.save_bursts(tmp_path / "x.npz", io.receive_file(path, WAVEFORM, rate=9600)) == 0
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(200) < 1.2 * peak(40)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "does not hold its sample rate"),
        ({"rate": 100}, ValueError, "rate must be from"),
        ({"rate": 9600, "max_offset_hz": 601}, ValueError, "max_offset_hz .* 0 to 600"),
        ({"rate": 9600, "doppler_hz": -1}, ValueError, "doppler_hz"),
        ({"rate": 9600, "method": "best"}, ValueError, "method"),
        ({"rate": 9600, "frame": FRAME}, TypeError, "Waveform"),
    ],
)
def test_receive_checks_its_arguments_at_once(tmp_path, options, error, message):
    np.save(tmp_path / "x.npy", np.ones(100, complex))
    with pytest.raises(error, match=message):
        io.receive_file(tmp_path / "x.npy", **{"frame": WAVEFORM, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": "moon"}, "proakis-a"),
        ({"doppler_hz": 1}, "does not fade"),
        ({"carrier": 500}, "at least 1620 Hz in real audio"),
        ({"carrier": 3000, "rate": 8000}, "rate must be at least 9240"),
        ({"frames": 10**12}, "frames must be from"),
        ({"gap": 10**15}, "at most 4,294,967,296 samples"),
        ({"bits": [0, 1]}, "whole frames of 360"),
        ({"bits": [2] * 360}, "0 or 1"),
        ({"snr_db": np.nan}, "snr_db"),
        ({"linewidth_hz": -1}, "linewidth_hz"),
        ({"dc_db": np.inf}, "dc_db"),
        ({"tones": (1000, -10)}, r"list of \(hertz, dB\) pairs"),
        ({"tones": [(1e4, 0)]}, "must be from -9600 to 9600"),
        ({"tones": [(100, np.nan)]}, "tone's power"),
        ({"tones": [(0, 0)], "carrier": 1800}, "between 0 and 9600 Hz"),
        ({"iq_gain_db": 1, "carrier": 1800}, "real audio has no I and Q"),
        ({"iq_phase_deg": 100}, "iq_phase_deg"),
        ({"iq_skew": 2}, "iq_skew"),
    ],
)
def test_transmit_refuses_and_writes_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        io.transmit_file(tmp_path / "x.wav", WAVEFORM, **options)
    assert list(tmp_path.iterdir()) == []


class TestResults:
    @pytest.fixture
    def bursts(self, tmp_path, rng):
        io.transmit_file(tmp_path / "x.wav", WAVEFORM, rng=rng)
        return list(io.receive_file(tmp_path / "x.wav", WAVEFORM))

    def test_saved_file_holds_the_bursts_in_the_released_layout(self, tmp_path, bursts):
        assert io.save_bursts(tmp_path / "x.npz", iter(bursts)) == 3
        with np.load(tmp_path / "x.npz") as saved, np.load(DATA / "bursts-v1.npz") as first:
            assert saved["format_version"] == 1
            for name in first:
                assert (saved[name].dtype, saved[name].ndim) == (
                    first[name].dtype,
                    first[name].ndim,
                )
            for name in set(saved) - {"format_version"}:
                np.testing.assert_array_equal(saved[name], [getattr(b, name) for b in bursts])

    def test_a_failure_leaves_the_old_file(self, tmp_path, bursts):
        (tmp_path / "x.npz").write_text("old")
        with pytest.raises(TypeError, match="receive_file"):
            io.save_bursts(tmp_path / "x.npz", [*bursts, None])
        assert (tmp_path / "x.npz").read_text() == "old"
        assert sorted(path.name for path in tmp_path.iterdir()) == ["x.npz", "x.wav"]

    def test_pickles(self, bursts):
        twin = pickle.loads(pickle.dumps(bursts[0]))
        assert (twin.time, twin.bits.tolist()) == (bursts[0].time, bursts[0].bits.tolist())

    def test_a_burst_that_is_not_locked_shows_it(self, bursts):
        pytest.importorskip("matplotlib")
        assert not io.plot_bursts(bursts, WAVEFORM).texts
        bursts[1] = pickle.loads(pickle.dumps(dataclasses.replace(bursts[1], locked=False)))
        assert ["not locked" in repr(burst) for burst in bursts] == [False, True, False]
        figure = io.plot_bursts(bursts, WAVEFORM)
        _, after, taps, _ = figure.axes
        assert [text.get_text() for text in figure.texts] == ["Not locked: 1 of 3 shown"]
        np.testing.assert_array_equal(after.lines[-1].get_ydata(), bursts[1].soft.imag)
        [hatch] = taps.patches
        edges = np.cumsum([len(burst.taps) for burst in bursts[:2]]) / 2400
        extent = hatch.get_window_extent().transformed(taps.transData.inverted())
        np.testing.assert_allclose(extent.intervalx, edges)

    def test_figure(self, bursts):
        pytest.importorskip("matplotlib")
        before, after, taps, _ = io.plot_bursts(bursts, WAVEFORM).axes
        soft = np.concatenate([burst.soft for burst in bursts])
        np.testing.assert_array_equal(after.lines[0].get_ydata(), soft.imag)
        assert len(before.lines[0].get_xdata()) == len(soft)
        assert taps.images[0].get_array().shape[1] == sum(len(burst.taps) for burst in bursts)
