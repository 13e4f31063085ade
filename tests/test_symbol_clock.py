"""Streams at any sample rate, and streams and bursts whose symbol clock is off."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from links import gaussian
from trained_links import known_symbols, pilot_period, run, with_chance, wrong

import dfbe

PATHS = {0: 0.75, 1.4: 0.2 - 0.5j, 2.7: -0.3 + 0.24j}
REACH = 4  # of the pulse, in symbols
SPAN = 12
TRAINING = 200


def pulse(time, rolloff=0.35):
    """Root-raised cosine, from its spectrum."""
    frequency = (np.arange(40) + 0.5) / 40 * (1 + rolloff) / 2
    spectrum = np.cos(np.pi / 2 * np.clip((frequency - (1 - rolloff) / 2) / rolloff, 0, 1))
    grid = np.linspace(-REACH, REACH, 4001)
    values = np.cos(2 * np.pi * np.outer(grid, frequency)) @ spectrum * (1 + rolloff) / 40
    return np.interp(time, grid, values, left=0, right=0)


def response(time, paths=PATHS):
    return sum(gain * pulse(time - delay) for delay, gain in paths.items())


@dataclass
class Link:
    name: str
    known: np.ndarray
    sent: np.ndarray
    samples: np.ndarray
    sps: float
    snr_db: float
    pilots: np.ndarray | None

    def equalizer(self, **options):
        training = self.known[:TRAINING]
        return dfbe.Equalizer(
            self.name, training=training, pilots=self.pilots, sps=self.sps, **options
        )

    def errors(self, decided):
        return np.count_nonzero(wrong(decided[: len(self.sent)], self.sent))

    def allowed(self, rng, loss_db=0.7):
        """The errors of beam on the true taps and an exact clock, in a little more noise."""
        taps = response(np.arange(SPAN) + np.array([[0], [0.5]]) - REACH)
        clean = np.stack([np.convolve(self.sent, each) for each in taps], axis=1)
        variance = 2 * 10 ** ((loss_db - self.snr_db) / 10)
        samples = clean + variance**0.5 * gaussian(rng, clean.size).reshape(clean.shape)
        decided = dfbe.equalize(
            samples,
            self.name,
            taps=taps,
            noise_var=variance,
            known=self.known,
            branches=2,
            guard=True,
        )
        return with_chance(self.errors(decided))


def transmit(
    rng, count, sps, snr_db=11, name="qpsk", *, ppm=0, start=REACH, sway=None, pilots=None
):
    """The first pulse peaks `start` symbols after sample 0. `sway` is a delay by the time."""
    known = np.r_[
        known_symbols(rng, TRAINING),
        np.resize(np.nan if pilots is None else pilots, count - TRAINING),
    ]
    sent = np.where(np.isnan(known), rng.choice(dfbe.Constellation(name).points, count), known)
    rate = 1 + ppm * 1e-6
    nominal = np.arange(int((count + start + 2 * REACH) / rate * sps)) / sps
    time = nominal * rate - start - (sway(nominal) if sway else 0)
    padded, samples = np.append(sent, 0), 0
    for lag in range(-REACH, SPAN - REACH):
        k = np.floor(time).astype(int) - lag
        samples += response(time - k) * padded[np.where((k >= 0) & (k < count), k, -1)]
    samples += (sps * 10 ** (-snr_db / 10)) ** 0.5 * gaussian(rng, len(time))
    return Link(name, known, sent, samples, sps, snr_db, pilots)


@pytest.mark.parametrize(
    ("sps", "ppm"),
    [(1.5, 300), (1.83, -1000), (2, 0), (2, 2000), (3.7, -80), (8, 1000), (21.3, 50)],
)
def test_any_rate_does_as_well_as_the_true_taps(rng, sps, ppm):
    link = transmit(rng, 8000, sps, ppm=ppm)
    equalizer = link.equalizer()
    decided = run(equalizer, link.samples)
    assert link.errors(decided) <= link.allowed(rng)
    assert abs(len(decided) - len(link.samples) / sps * (1 + ppm * 1e-6)) < 2
    assert abs(equalizer.clock_ppm - ppm) < 25


def test_unfiltered_noise_does_not_alias(rng):
    """Every 32nd sample alone would have an SNR of 0 dB."""
    link = transmit(rng, 2000, 64, snr_db=18)
    equalizer = link.equalizer()
    assert link.errors(run(equalizer, link.samples[:-64])) == 0
    assert abs(equalizer.snr_db - (18 - 3)) < 0.7


@pytest.mark.parametrize("ppm", [-1000, 1000])
def test_64_qam_starts_on_a_clock_that_is_far_off(rng, ppm):
    link = transmit(rng, 5000, 2, 26, "64qam", ppm=ppm)
    assert link.errors(run(link.equalizer(), link.samples)) <= link.allowed(rng)


@pytest.mark.parametrize(("start", "length"), [(0, 3), (0, None), (11.5, 12), (30.2, None)])
def test_the_training_may_start_anywhere_within_the_length(rng, start, length):
    link = transmit(rng, 3000, 2.5, 16, ppm=-500, start=start)
    assert link.errors(run(link.equalizer(channel_length=length), link.samples)) == 0


@pytest.mark.parametrize(("name", "snr_db"), [("qpsk", 12), ("16qam", 20)])
def test_a_moving_link_sways_the_clock_and_the_carrier(rng, name, snr_db):
    def delay(time):
        return 0.3 * np.sin(2 * np.pi * time / 9000)

    link = transmit(rng, 20_000, 2, snr_db, name, ppm=-400, sway=delay)
    carrier = 5  # symbol rates
    link.samples *= np.exp(-2j * np.pi * carrier * delay(np.arange(len(link.samples)) / 2))
    assert link.errors(run(link.equalizer(), link.samples)) <= link.allowed(rng, 1.2)
    [burst] = dfbe.receive(np.pad(link.samples, 200), dfbe.Frame(link.known, name), sps=2)
    assert wrong(burst.symbols, link.sent[TRAINING:]).sum() <= link.allowed(rng, 1.2)


@pytest.mark.parametrize(("sps", "ppm"), [(2, 1000), (3, -1000), (4, 150)])
def test_a_long_burst_follows_its_clock(rng, sps, ppm):
    link = transmit(rng, 30_000, sps, ppm=ppm, start=30)
    [burst] = dfbe.receive(link.samples, dfbe.Frame(link.known, "qpsk"), sps=sps)
    assert burst.locked
    assert abs(burst.start - 30 * sps) <= 2
    assert wrong(burst.symbols, link.sent[TRAINING:]).sum() <= link.allowed(rng)


def test_data_long_before_the_known_symbols_follows_the_clock_backwards(rng):
    link = transmit(rng, 9000, 2, 16, ppm=700, start=30)
    known = np.where(abs(np.arange(9000) - 8000) < 150, link.sent, np.nan)
    known[:TRAINING] = np.nan
    burst = dfbe.Receiver(dfbe.Frame(known[TRAINING:], "qpsk"), sps=2).demodulate(
        link.samples[2 * TRAINING :]
    )
    assert not wrong(burst.symbols, link.sent[TRAINING:][np.isnan(known[TRAINING:])]).any()
    assert abs(burst.start - 2 * 30) <= 2


def test_fast_fading_does_not_walk_the_clock_away(rng):
    """Paths under a symbol apart seem to slide as they fade."""
    count, rate = 40_000, 1 - 300e-6
    known = np.r_[known_symbols(rng, TRAINING), np.resize(pilot_period(rng, 12, 60), count)][:count]
    sent = np.where(np.isnan(known), rng.choice(dfbe.Constellation("qpsk").points, count), known)
    time = np.arange(2 * count) / 2 * rate - REACH
    gains = dfbe.channel.fading_taps(len(time), 2, doppler=1e-3, rng=rng)
    samples = 0.14 * gaussian(rng, len(time))
    for lag in range(-REACH, REACH + 2):
        k = np.floor(time).astype(int) - lag
        paths = gains[:, 0] * pulse(time - k) + gains[:, 1] * pulse(time - k - 0.7)
        samples += paths * sent[k % count] * (k >= 0)
    equalizer = dfbe.Equalizer("qpsk", training=known[:TRAINING], pilots=known[TRAINING:], sps=2)
    decided = run(equalizer, samples)[: count - 40]
    assert wrong(decided, sent[: len(decided)]).mean() < 5e-3
    assert abs(equalizer.clock_ppm + 300) < 50


def test_output_k_is_symbol_k_after_an_outage(rng):
    """The clock slides by 8 symbols meanwhile."""
    link = transmit(rng, 22_000, 2, 16, ppm=1000, pilots=pilot_period(rng, 24, 200))
    link.samples[20_000:36_000] = 0.2 * gaussian(rng, 16_000)
    decided = run(link.equalizer(), link.samples)
    assert not wrong(decided[19_000:22_000], link.sent[19_000:]).any()


@pytest.mark.parametrize(("sps", "run_length"), [(2, 1), (3.7, 1), (8, 3)])
def test_short_clicks_are_mended_before_they_are_spread(rng, dtype, sps, run_length):
    """Resampled, each would erase about five symbols."""
    link = transmit(rng, 6000, sps, 17, ppm=400)
    for start in range(100, len(link.samples) - 100, int(60 * sps)):
        link.samples[start : start + run_length] = 200 * np.exp(1j * rng.uniform(0, 7, run_length))
    assert link.errors(run(link.equalizer(dtype=dtype), link.samples)) <= 2


def test_antennas_share_the_clock(rng, dtype):
    link = transmit(rng, 4000, 3.2, 40, ppm=800)
    samples = np.outer(link.samples, [1e3, 2e3j]) + np.outer(np.roll(link.samples, 3), [400j, 0])
    samples += [400, 800] * gaussian(rng, samples.size).reshape(samples.shape)
    equalizer = link.equalizer(branches=2, channel_length=SPAN, dtype=dtype)
    assert link.errors(run(equalizer, samples)) == 0
    assert equalizer.taps.shape == (4, 2 * SPAN + 8)
    assert abs(equalizer.clock_ppm - 800) < 25


@pytest.mark.parametrize("sps", [1.5, 2, 7.31])
def test_blocks_and_pickles_change_no_bit(rng, sps):
    link = transmit(rng, 4000, sps, ppm=-900)
    outputs = ("symbols", "llr")
    whole = run(link.equalizer(output=outputs), link.samples)
    equalizer, parts, given = link.equalizer(output=outputs), [], 0
    cuts = np.sort(np.r_[0, 1, 2, rng.integers(len(link.samples), size=25)])
    for block in np.split(link.samples, cuts):
        parts.append(equalizer.process(block))
        equalizer, given = pickle.loads(pickle.dumps(equalizer)), given + len(block)
        held = given - sum(len(symbols) for symbols, _ in parts) * sps / (1 - 900e-6)
        assert held <= equalizer.latency <= 1024 * sps
    for expected, *pieces in zip(whole, *parts, equalizer.flush(), strict=True):
        assert np.array_equal(np.concatenate(pieces), expected)


@pytest.mark.parametrize("convert", [np.complex64, np.complex128])
def test_out_holds_only_the_symbols_that_came(rng, convert):
    link = transmit(rng, 40_000, 2, 20, ppm=-3000)
    room = np.zeros(len(link.samples), np.complex64)
    for count in 2 * (896 + 75 * 512) + 50, 2 * (896 + 75 * 512) + 400:
        decided = link.equalizer().process(link.samples[:count].astype(convert), out=room)
        assert np.shares_memory(decided, room)
        assert len(decided) == (75 if count % 512 == 306 else 76) * 512
        assert not wrong(decided, link.sent[: len(decided)]).any()


@pytest.mark.parametrize("count", [0, 1, 5, 1790, 1799, 1801])
def test_a_flush_gives_a_symbol_for_every_symbol_time(rng, count):
    link = transmit(rng, 1000, 2, 20)
    assert len(run(link.equalizer(), link.samples[:count])) == (count + 1) // 2
    if count > 2 * SPAN:
        decided = run(link.equalizer(channel_length=SPAN), link.samples[:count], guard=True)
        assert len(decided) == (count + 1) // 2 - (SPAN - 1)


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e15])
def test_noise_and_silence_give_no_lock(rng, scale):
    equalizer = dfbe.Equalizer("qpsk", training=known_symbols(rng, 100), sps=2.7, output="llr")
    llr = run(equalizer, scale * gaussian(rng, 9000))
    assert np.abs(llr.reshape(-1, 2)[100:]).max() <= 0.01
    assert not equalizer.locked
    assert abs(equalizer.clock_ppm) <= 5100
    equalizer.copy()


def test_the_clock_is_reported_only_when_the_channel_is_learned(rng):
    assert dfbe.Equalizer("qpsk", taps=[1], noise_var=1).clock_ppm is None
    training = known_symbols(rng, 50)
    equalizer = dfbe.Equalizer("qpsk", training=training)
    assert equalizer.clock_ppm is None
    run(equalizer, training)
    assert equalizer.clock_ppm == 0


@pytest.mark.parametrize("sps", [0, -2, 1.2, 64.5, np.nan, np.inf])
def test_a_bad_sps_says_what_to_do(rng, sps):
    with pytest.raises(ValueError, match=r"sps must be 1.*1\.5 to 64"):
        dfbe.Equalizer("qpsk", training=known_symbols(rng, 50), sps=sps)


def test_what_sps_cannot_go_with_says_what_to_do(rng):
    with pytest.raises(ValueError, match=r"needs training.*branches=sps"):
        dfbe.Equalizer("qpsk", taps=[1], noise_var=1, sps=2)
    with pytest.raises(ValueError, match="antennas, of which there may be 8"):
        dfbe.Equalizer("qpsk", training=known_symbols(rng, 50), sps=2, branches=9)
    link = transmit(rng, 1500, 2, 20)
    equalizer = link.equalizer()
    for dtype in np.complex64, np.complex128:
        for count in 100, 50:
            with pytest.raises(ValueError, match="needs sps=1: give the known symbols as pilots"):
                equalizer.process(np.ones(100, dtype), known=np.ones(count, dtype))
    assert link.errors(run(equalizer, link.samples)) == 0
