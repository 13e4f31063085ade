"""Frames are found where they are, and nowhere else."""

import numpy as np
import pytest

import dfbe
from dfbe import Frame, channel, sequences

TAPS = np.array([0.3 + 0.2j, -0.25j, 0.8 - 0.3j, 0.1 + 0.25j])
BARKER = [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
PROBE = np.exp(0.25j * np.pi * np.array([0, 3, 7, 2, 2, 5, 0, 6, 1, 1, 4, 0, 7, 5, 6, 2]))
FRAMES = {
    "preamble": Frame.with_preamble(sequences.m_sequence(63), 100, "bpsk"),
    "midamble": Frame.with_midamble(sequences.m_sequence(31)[3:29], 58, "bpsk", guard=3),
    "barker": Frame.with_probes(BARKER, 32, "bpsk", repeats=4),
    "probes": Frame.with_probes(PROBE, 32, "8psk", repeats=6),
    "long": Frame.with_probes(
        sequences.m_sequence(15),
        30,
        "bpsk",
        repeats=72,
        preamble=np.tile(sequences.m_sequence(127), 2),
    ),
}


@pytest.fixture(params=FRAMES)
def frame(request):
    return FRAMES[request.param]


def noise(rng, *shape):
    return channel.add_noise(np.zeros(shape, np.complex64), 0, rng=rng)


def random_frame(rng, frame):
    return frame.modulate(rng.integers(2, size=frame.bit_count))


def transmit(rng, frame, count, snr_db, gap, doppler=0, max_cfo=0.01):
    """Send each frame through five taps of its own, of unit energy if they do not fade."""
    starts = np.cumsum(len(frame) + rng.integers(gap // 2, gap + 1, size=count)) - len(frame)
    clean = np.zeros(starts[-1] + len(frame) + 4, complex)
    taps = channel.fading_taps(len(frame) + 4, 5, doppler=doppler, frames=count, rng=rng)
    if not doppler:
        taps /= np.linalg.norm(taps, axis=2, keepdims=True)
    cfos = rng.permutation(np.linspace(-max_cfo, max_cfo, count))
    for start, each, cfo in zip(starts, taps, cfos, strict=True):
        burst = channel.apply_taps(random_frame(rng, frame), each, guard=True)
        clean[start : start + len(burst)] += channel.apply_carrier_offset(burst, cfo)
    return channel.add_noise(clean, snr_db, rng=rng), starts


def assert_found(bursts, starts, least):
    """Expect `least` bursts on a path of their frame, and no more bursts than frames."""
    delays = np.array([burst.start for burst in bursts])[:, None] - starts
    assert np.count_nonzero(((delays >= 0) & (delays < 5)).any(axis=0)) >= least
    assert len(bursts) <= len(starts)


@pytest.mark.parametrize("max_cfo", [0.01, 0.1])
def test_a_preamble_of_63_is_found_at_6_db(max_cfo, rng):
    frame = FRAMES["preamble"]
    samples, starts = transmit(rng, frame, 300, 6, 100, max_cfo=max_cfo)
    assert_found(
        dfbe.receive(samples, frame, channel_length=5, doppler=0, max_cfo=max_cfo), starts, 297
    )


@pytest.mark.parametrize("gap", [0, 300], ids=["back-to-back", "isolated"])
@pytest.mark.parametrize(
    ("name", "snr_db", "doppler"),
    [("midamble", 15, 0), ("probes", 20, 1e-3), ("barker", 12, 0.0093), ("barker", 60, 0.0093)],
)
def test_short_training_is_found_on_multipath(name, snr_db, doppler, gap, rng):
    samples, starts = transmit(rng, FRAMES[name], 100, snr_db, gap, doppler)
    samples = np.r_[samples, noise(rng, 9) * 10 ** (-snr_db / 20)]
    assert_found(dfbe.receive(samples, FRAMES[name], channel_length=5, doppler=doppler), starts, 97)


def test_a_long_frame_of_equal_probes_is_not_taken_a_period_off(rng):
    frame = Frame.with_probes(BARKER, 32, "bpsk", repeats=150)
    samples, starts = transmit(rng, frame, 4, 20, 9000, 1e-3)
    assert_found(dfbe.receive(samples, frame, channel_length=5, doppler=1e-3), starts, 4)


def test_the_last_probes_of_a_long_frame_are_not_a_frame_cut_off(rng):
    frame = Frame.with_probes(BARKER, 12, "bpsk", repeats=6000)
    samples = channel.add_noise(np.convolve(random_frame(rng, frame), TAPS), 25, rng=rng)
    bursts = dfbe.receive(samples, frame, channel_length=4, doppler=0, max_cfo=0)
    assert [burst.start for burst in bursts] == [2]


def test_scattered_pilots_are_found(rng):
    known = np.full(600, np.nan, complex)
    known[::4] = sequences.m_sequence(255)[50:200]
    frame = Frame(known, "qpsk")
    clean = np.convolve(np.pad(random_frame(rng, frame), 700), TAPS)
    bursts = dfbe.receive(channel.add_noise(clean, 15, rng=rng), frame)
    assert [burst.start for burst in bursts] == [702]


def test_ten_million_samples_of_noise_or_zeros_leave_it_listening(rng):
    frame = FRAMES["preamble"]
    receiver = dfbe.Receiver(frame)
    burst = np.convolve(np.pad(random_frame(rng, frame), (0, 9000)), TAPS) * 10
    false = sum(len(receiver.process(noise(rng, 10**6))) for _ in range(10))
    assert false <= 1
    assert 10**7 + 2 in [found.start for found in receiver.process(burst + noise(rng, len(burst)))]
    receiver.process(np.broadcast_to(0, 10**7))
    assert [found.start for found in receiver.process(burst)] == [2 * 10**7 + len(burst) + 2]


def test_noise_gives_no_burst(frame, rng):
    assert dfbe.receive(noise(rng, 200_000), frame) == []


@pytest.mark.parametrize("taps", [2, 5, 24])
def test_band_limited_noise_gives_no_burst(frame, taps, rng):
    samples = np.convolve(noise(rng, 60_000), np.hanning(taps + 2))
    assert dfbe.receive(samples, frame, sps=2) == []


def test_antennas_that_copy_each_other_give_no_burst(rng):
    samples = noise(rng, 50_000, 1) * [1, 1j, -0.8, 0]
    assert dfbe.receive(samples, FRAMES["midamble"], branches=4) == []


def test_tones_and_impulses_give_no_burst(frame, rng):
    n = np.arange(3000)
    frequencies = [0, 1 / 15, 1 / 45, 0.5, *rng.uniform(-0.5, 0.5, 8)]
    tones = [np.exp(2j * np.pi * f * n) * 10 ** rng.uniform(0, 3) for f in frequencies]
    clean = np.concatenate([np.pad(tone, 200) for tone in [*tones, 1e4 * (n % 700 == 0)]])
    assert dfbe.receive(clean, frame) == []
    assert dfbe.receive(clean + noise(rng, len(clean)), frame) == []


@pytest.mark.parametrize("before", ["tone", "burst"])
def test_a_burst_is_found_right_after_something_60_db_louder(frame, before, rng):
    loud = np.exp(0.9j * np.arange(5000)) if before == "tone" else random_frame(rng, frame)
    clean = np.convolve(np.r_[1000 * loud, np.zeros(10), random_frame(rng, frame)], TAPS)
    bursts = dfbe.receive(channel.add_noise(clean, 20, rng=rng), frame)
    assert [burst.start for burst in bursts] == [2] * (before == "burst") + [len(loud) + 12]


@pytest.mark.parametrize("before", [0, 20_000], ids=["preamble", "postamble"])
def test_data_that_resembles_the_training_gives_no_burst(before, rng):
    training = sequences.m_sequence(63)
    frame = Frame.from_parts([before, training, 20_000 - before], "bpsk")
    symbols = random_frame(rng, frame)
    symbols[3000:3063] = symbols[17000:17063] = np.where(np.arange(63) % 16, training, -training)
    samples = channel.add_noise(np.pad(symbols, 300) * (0.6 - 0.8j), 20, rng=rng)
    bursts = dfbe.receive(samples, frame, channel_length=1, doppler=0, max_cfo=0)
    assert [burst.start for burst in bursts] == [300]


@pytest.mark.parametrize(("sps", "branches"), [(2, 1), (3, 1), (8, 1), (1, 4), (2, 2)])
def test_oversampling_and_antennas_add_up(sps, branches, rng):
    frame = FRAMES["preamble"]
    paths = channel.Profile(([0, 1.3], [1, 0.3]), 1, sps=sps, pulse="rrc")
    gains = np.exp(2j * np.pi * rng.random((branches, 2)))
    taps = np.einsum("ap,psl->sal", gains, paths.responses.reshape(2, sps, -1))
    symbols = np.concatenate([np.pad(random_frame(rng, frame), 100) for _ in range(10)])
    clean = channel.apply_taps(symbols, taps.reshape(sps * branches, -1), branches=sps * branches)
    samples = channel.add_noise(clean, 6 - 10 * np.log10(sps * branches), rng=rng)
    bursts = dfbe.receive(samples.reshape(-1, branches), frame, sps=sps, branches=branches)
    starts = 100 + paths.precursors + np.arange(10) * (len(frame) + 200)
    assert [burst.start / sps for burst in bursts] == pytest.approx(starts, abs=2)
