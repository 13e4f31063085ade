"""The receiver takes samples as radios deliver them: disturbed, at any rate, with a poor clock."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from links import assert_same_bursts, gaussian
from scipy import signal

import dfbe
from dfbe import Frame, Receiver, TruncatedFrameWarning, sequences
from dfbe._receiver.conditioning import View, find_disturbance
from dfbe._receiver.plan import Options
from dfbe._receiver.residual import strict_snr_db
from dfbe._receiver.stream import Stream

TAPS = np.array([0.3j, 0.85, -0.4 + 0.2j])
PREAMBLE, PROBE = sequences.m_sequence(63), sequences.m_sequence(15)
FRAME = Frame.with_preamble(PREAMBLE, 100, "qpsk")
PROBED = Frame.with_probes(PROBE, 30, "qpsk", repeats=5)


def noise(rng, *shape):
    values = gaussian(rng, shape)
    return values / values.std()


def tone(rng, count, db):
    cycles = rng.uniform(-0.5, 0.5) * np.arange(count) + rng.random()
    return 10 ** (db / 20) * np.exp(2j * np.pi * cycles)


def narrow_signal(rng, count):
    values = np.convolve(noise(rng, count), np.hanning(80), "same")
    return values / values.std() * tone(rng, count, 15)


def clicks(rng, count):
    return 100 * noise(rng, count) * (rng.random(count) < 0.01)


def tones(rng, count):
    return sum(tone(rng, count, 30) for _ in range(4))


DISTURBANCES = {
    "DC": lambda rng, n: np.full(n, 0.8 - 0.6j),
    "strong DC": lambda rng, n: np.full(n, 32j),
    "tone": lambda rng, n: tone(rng, n, 3),
    "four tones": tones,
    "keyed tone": lambda rng, n: tone(rng, n, 30) * (np.arange(n) // 2900 % 2),
    "narrow signal": narrow_signal,
    "coloured noise": lambda rng, n: signal.lfilter([0.3], [1, -0.98j], noise(rng, n)),
    "clicks": clicks,
    "all at once": lambda rng, n: 32 + tones(rng, n) + clicks(rng, n),
}


@pytest.fixture
def search(monkeypatch):
    """A function that gives the starts which the search hands to the demodulator."""
    monkeypatch.setattr(Stream, "_demodulate", lambda _, found: {c.start: c.start for c in found})

    def starts(samples, frame, **options):
        receiver = Receiver(frame, **options)
        receiver.process(samples)
        return receiver._finish()[1]

    return starts


def transmit(rng, frame, count, values=2, before=()):
    """Return frames at 15 dB, the first at once and the others after gaps, and their starts."""
    sent = frame.modulate(rng.integers(values, size=(count, frame.bit_count)))
    gaps = [0, *rng.integers(100, 300, size=count - 1)]
    parts = [np.r_[np.zeros(gap), before, row] for gap, row in zip(gaps, sent, strict=True)]
    clean = np.convolve(np.concatenate(parts), TAPS)
    starts = np.cumsum([len(part) for part in parts]) - len(frame) + 1
    return clean + 0.18 * noise(rng, len(clean)), starts


def waveform(symbols, sps):
    """Return raised-cosine pulses with an echo, the first symbol's peak at sample 0."""
    times = np.arange(int(len(symbols) * sps)) / sps
    padded, samples = np.pad(symbols, 8), 0
    for lag in range(-5, 7):
        index = np.floor(times).astype(int) - lag
        for delay, gain in (0, 0.8 - 0.3j), (1.3, 0.4j):
            t = times - index - delay + 1e-7
            pulse = np.sinc(t) * np.cos(0.35 * np.pi * t) / (1 - (0.7 * t) ** 2)
            samples = samples + gain * pulse * padded[index + 8]
    return samples


@pytest.mark.parametrize("frame", [FRAME, PROBED], ids=["preamble", "probes"])
@pytest.mark.parametrize("name", DISTURBANCES)
def test_frames_are_found_under_a_disturbance(search, name, frame, rng):
    samples, starts = transmit(rng, frame, 25)
    found = search(samples + DISTURBANCES[name](rng, len(samples)), frame)
    hits = np.abs(np.subtract.outer(found, starts)) <= 2
    # The frame that a tone starts or stops in may be lost.
    assert hits.any(axis=0).sum() >= len(starts) - 2 * (name == "keyed tone")
    assert len(found) <= len(starts)


@pytest.mark.parametrize("name", DISTURBANCES)
def test_a_disturbance_alone_gives_no_burst(name, rng):
    samples = DISTURBANCES[name](rng, 20_000)
    for frame, level in (FRAME, 0), (PROBED, 0), (PROBED, 1):
        assert dfbe.receive(samples + level * noise(rng, len(samples)), frame) == []


@pytest.mark.parametrize("name", [None, "strong DC", "tone"])
@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (
            Frame.with_preamble(1.0 * (PREAMBLE.real > 0), 300, dfbe.Constellation([0, 1])),
            {"before": np.zeros(40)},
        ),
        (Frame.with_preamble(PREAMBLE, 1500, "qpsk"), {"values": 1}),
        (Frame.with_preamble(np.r_[np.tile(PROBE, 8), -PROBE], 200, "qpsk"), {}),
        (FRAME, {"before": np.ones(400)}),
    ],
    ids=["on-off keying", "constant payload", "periodic preamble", "after a carrier"],
)
def test_a_frame_with_lines_of_its_own_is_found(search, frame, options, name, rng):
    samples, starts = transmit(rng, frame, 6, **options)
    if name:
        samples += DISTURBANCES[name](rng, len(samples))
    assert search(samples, frame) == pytest.approx(starts, abs=2)


@pytest.mark.parametrize(("sps", "scale"), [(2, 1e-200), (4, 1e200), (3.7, 1)])
def test_each_antenna_is_conditioned_at_any_rate_and_scale(search, sps, scale, rng):
    sent = np.pad(FRAME.modulate(rng.integers(2, size=(4, FRAME.bit_count))), ((0, 0), (200, 9)))
    clean = waveform(sent.ravel(), sps)
    n = len(clean)
    samples = np.c_[clean + 30 + clicks(rng, n), 1j * clean + tones(rng, n)] + 0.2 * noise(
        rng, n, 2
    )
    found = search(samples * scale, FRAME, sps=sps, branches=2)
    assert np.divide(found, sps) == pytest.approx(200 + sent.shape[1] * np.arange(4), abs=2)


@pytest.mark.parametrize("taps", [1, 2, 5, 12])
def test_multipath_is_no_disturbance(taps, rng):
    for _ in range(10):
        samples = np.convolve(1j ** rng.integers(4, size=8000), gaussian(rng, (taps,)))
        assert find_disturbance(samples[None] + 0.05 * noise(rng, len(samples)), 1) is None


def test_the_disturbance_that_is_found_is_the_one_that_was_added(rng):
    wanted, added = noise(rng, 6000), 20 - 9j + tones(rng, 6000)
    places = np.arange(25, 6000, 97)
    added[places] += 100j
    [left] = wanted + added - find_disturbance((wanted + added)[None], 1)
    assert not left[places].any()
    # Each of five notches takes a 48th of the rest with it.
    assert np.mean(np.abs(np.delete(left - wanted, places)) ** 2) < 0.2


def test_a_tie_is_broken_as_if_there_were_no_tone_or_click(rng):
    frame = Frame.with_preamble(PREAMBLE, 1500, "qpsk")
    samples, _ = transmit(rng, frame, 1)
    burst, options = Receiver(frame).demodulate(samples), Options(frame, 1, None, None, 0, "", 1)

    def fit(values):
        view = View(values[None], find_disturbance(values[None], 1), range(len(values)))
        return strict_snr_db(burst, options, view, 0)

    samples += 10 + tone(rng, len(samples), 20)
    samples[100::170] += 100
    assert fit(samples) == pytest.approx(burst.snr_db, abs=0.1)
    samples[700:715] += 2 * PROBE  # as where a frame a period off expects other symbols
    assert fit(samples) < burst.snr_db - 2


def test_stanag_4285_is_found_under_a_tone(search, recordings, rng):
    with np.load(recordings / "stanag4285.npz") as file:
        frame, samples = (
            Frame(file["known"], file["points"], file["scrambler"]),
            file["samples_2sps"],
        )
    for frequency in 0, 0.016, -0.13:
        carrier = np.exp(2j * np.pi * frequency * np.arange(len(samples)))
        found = search(samples + 1.41 * samples.std() * carrier, frame, sps=2)
        assert found == pytest.approx(512 * np.arange(93), abs=4)


@pytest.mark.parametrize("sps", [2, 2.6])
def test_blocks_copies_and_pickles_change_no_bit(sps, rng):
    sent = np.pad(FRAME.modulate(rng.integers(2, size=(8, FRAME.bit_count))), ((0, 0), (2300, 9)))
    samples = waveform(sent.ravel(), sps)
    samples += 0.1 * noise(rng, len(samples))
    samples[9000:18000] += 3 + clicks(rng, 9000)
    whole = dfbe.receive(samples, FRAME, sps=sps)
    assert len(whole) == 8
    receiver, bursts = Receiver(FRAME, sps=sps), []
    for i, block in enumerate(np.split(samples, sorted(rng.integers(len(samples), size=14)))):
        twin = pickle.loads(pickle.dumps(receiver)) if i % 2 else receiver.copy()
        receiver.process(np.ones(9000))
        receiver = twin
        bursts += receiver.process(block)
    assert_same_bursts(bursts + receiver.flush(), whole)


@pytest.mark.parametrize(
    ("sps", "branches"), [(1.5, 1), (Fraction(7, 3), 2), (np.float32(3.7), 1), (4, 8), (64, 1)]
)
def test_positions_count_the_samples_as_given(sps, branches, rng):
    bits = rng.integers(2, size=(3, FRAME.bit_count))
    clean = waveform(np.pad(FRAME.modulate(bits), ((0, 0), (37, 0))).ravel()[:-50], float(sps))
    samples = clean[:, None] * 1j ** np.arange(branches) + 0.1 * noise(rng, len(clean), branches)
    receiver = Receiver(FRAME, sps=sps, branches=branches)
    with pytest.warns(TruncatedFrameWarning) as caught:
        bursts = receiver.process(samples) + receiver.flush()
    bursts.append(receiver.demodulate(samples[: int(230 * sps)]))
    starts = [burst.start for burst in bursts] + [caught[0].message.start]
    assert np.divide(starts, float(sps)) == pytest.approx([37, 237, 37, 437], abs=0.7)
    assert np.array_equal([burst.bits for burst in bursts], bits[[0, 1, 0]])
    for burst in bursts:
        assert burst.taps.shape[1] == 2 * branches
        peak = np.abs(burst.taps[80, ::branches].T).argmax()
        assert abs(burst.taps_start + peak * sps / 2 - burst.start) <= 1 + sps / 2


def test_noise_outside_the_band_is_not_aliased(rng):
    frame = Frame.with_preamble(PREAMBLE, 1000, "qpsk")
    clean = waveform(np.pad(frame.modulate(rng.integers(2, size=frame.bit_count)), 20), 25.3)
    [burst] = dfbe.receive(clean + noise(rng, len(clean)), frame, sps=25.3)
    assert burst.noise_var == pytest.approx(2 / 25.3, rel=0.2)


def test_a_whole_sps_keeps_its_phases_whatever_its_type(rng):
    samples = waveform(np.pad(FRAME.modulate(rng.integers(2, size=FRAME.bit_count)), 20), 4)
    samples += 0.1 * noise(rng, len(samples))
    bursts = dfbe.receive(samples, FRAME, sps=4.0)
    assert bursts[0].taps.shape[1] == 4
    assert_same_bursts(bursts, dfbe.receive(samples, FRAME, sps=4))


@pytest.mark.parametrize(
    ("sps", "error", "advice"),
    [
        (0, ValueError, "over the symbol rate"),
        (0.25, ValueError, "upside down"),
        (1.2, ValueError, "resample to 2"),
        (65, ValueError, "decimate"),
        (10**400, ValueError, "decimate"),
        (np.nan, ValueError, "got nan"),
        *[(sps, TypeError, "one real number") for sps in (True, np.True_, "2", None, 2j, [2])],
    ],
    ids=lambda value: f"{value!r:.12}",
)
def test_a_bad_sps_says_what_to_do(sps, error, advice):
    with pytest.raises(error, match=f"sps must be 1, or from 1.5 to 64.*{advice}"):
        Receiver(FRAME, sps=sps)


def long_frame(layout, rng):
    if layout == "preamble":
        return Frame.with_preamble(sequences.m_sequence(127), 20_000, "qpsk")
    if layout == "distinct pilots":
        parts = [[1j ** rng.integers(4, size=16), 384] for _ in range(50)]
        return Frame.from_parts([PREAMBLE, 384, *(part for two in parts for part in two)], "qpsk")
    preamble = sequences.m_sequence(127) if layout == "preamble and probes" else None
    return Frame.with_probes(PROBE, 85, "qpsk", repeats=200, preamble=preamble)


@pytest.mark.parametrize("ppm", [-1200, 1200])
@pytest.mark.parametrize("layout", ["preamble", "distinct pilots", "preamble and probes", "probes"])
def test_long_frames_are_found_back_to_back_with_a_poor_clock(search, layout, ppm, rng):
    frame, sps = long_frame(layout, rng), 2 * (1 + ppm * 1e-6)
    sent = np.pad(frame.modulate(rng.integers(2, size=2 * frame.bit_count)), 100)
    samples = np.convolve(sent[(np.arange(int(len(sent) * sps)) / sps).astype(int)], TAPS)
    found = search(samples + 0.3 * noise(rng, len(samples)), frame, sps=2)
    assert np.divide(found, sps) == pytest.approx([100, 100 + len(frame)], abs=3)


def test_a_frame_that_a_fast_clock_shortens_is_not_cut_off(rng):
    frame = Frame.with_preamble(sequences.m_sequence(127), 12_000, "bpsk")
    samples = waveform(np.pad(frame.modulate(rng.integers(2, size=12_000)), (50, 0)), 2 * 0.999)
    samples += 0.1 * noise(rng, len(samples))
    receiver = Receiver(frame, sps=2, channel_length=6, method="dfe")
    [burst] = receiver.process(samples) + receiver.flush()
    assert burst.start == pytest.approx(100, abs=2)
    assert receiver.demodulate(samples[100:]).start == pytest.approx(0, abs=2)
    with pytest.warns(TruncatedFrameWarning):
        assert dfbe.receive(samples[:-60], frame, sps=2, channel_length=6, method="dfe") == []
