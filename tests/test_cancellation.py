"""DC, tones and I/Q errors, which are cancelled without being asked for."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from links import TAPS, gaussian
from trained_links import (
    MARGIN,
    carrier,
    pilot_period,
    rayleigh,
    run,
    stream_and_burst,
    transmit,
    with_chance,
    wrong,
)

import dfbe


def tone(db, frequency, drift=0.0, start=-np.inf, stop=np.inf):
    def add(x, n):
        phase = 0.3 + frequency * n + drift * n**2 / 2
        return x + 10 ** (db / 20) * np.exp(2j * np.pi * phase) * (n >= start) * (n < stop)

    return add


def image(gain):
    return lambda x, n: x + gain * x.conj()


def skew(samples, axis=0.0):
    """Delay the rail at a right angle to `axis`."""

    def delay(x, n):
        x = x * np.exp(-1j * axis)
        shift = np.exp(-2j * np.pi * np.fft.rfftfreq(len(x)) * samples)
        return (x.real + 1j * np.fft.irfft(np.fft.rfft(x.imag) * shift, len(x))) * np.exp(1j * axis)

    return delay


def spoil(x, *faults):
    for fault in faults:
        x = fault(x, np.arange(len(x)) - MARGIN)
    return x


def spoiled(link, *faults):
    """The link behind a radio with these faults, which also act on its margins."""
    x = spoil(np.r_[link.margins[0], link.samples, link.margins[1]], *faults)
    margins = np.array([x[:MARGIN], x[-MARGIN:]])
    return replace(link, noise=x[MARGIN:-MARGIN] - link.signal, margins=margins)


SEVERAL = (tone(5, 0), tone(10, 0.11), tone(0, -0.3), tone(20, 0.27), tone(-10, 0.41))
FAULTS = {
    "weak DC": [tone(-22, 0)],
    "strong DC": [tone(30, 0)],
    "weak tone": [tone(-22, -0.21)],
    "strong tone": [tone(30, 0.37)],
    "tone on the carrier": [tone(3, 0.003)],
    "drifting tone": [tone(10, 0.1, drift=1e-7)],
    "tones and their images": [*SEVERAL, image(0.05j)],
    "imbalance": [image(0.1 - 0.2j)],
    "small skew": [skew(0.15)],
    "skew": [skew(-1.1)],
    "skew of turned rails": [tone(10, 0.2), skew(2, axis=0.7), tone(10, 0)],
}


@stream_and_burst
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_costs_little(rng, errors, name):
    taps = np.pad(TAPS, 5)  # room for the precursors that a skew leaves
    link = transmit(rng, 6000, "16qam", snr_db=18, taps=taps, gain=carrier(0.003))
    # At one sample a symbol, a fraction of a sample's skew has long tails, which cost more.
    # So does a drift, which a window must predict.
    loss_db = {"small skew": 2, "drifting tone": 1.5}.get(name, 1)
    assert errors(spoiled(link, *FAULTS[name])) <= link.allowed(loss_db)


@stream_and_burst
@pytest.mark.parametrize("faults", [SEVERAL, [image(0.2j)], [skew(1)]], ids=["tones", "IQ", "skew"])
def test_faults_in_fading(rng, errors, faults):
    taps = rayleigh(rng, 4000, 0.003)
    link = transmit(rng, 4000, snr_db=14, taps=taps, training=64, pilots=pilot_period(rng))
    assert errors(spoiled(link, *faults)) <= link.allowed(2)


@stream_and_burst
@pytest.mark.parametrize("faults", [SEVERAL, [tone(30, 0.31)], [tone(-8, 0)]])
def test_short_frames(rng, errors, faults):
    links = [transmit(rng, 200, snr_db=14, training=40) for _ in range(10)]
    assert sum(errors(spoiled(link, *faults)) for link in links) <= 5


@stream_and_burst
@pytest.mark.parametrize("db", [-8, 5, 30])
def test_a_tone_that_comes_and_goes_costs_a_few_symbols(rng, errors, db):
    link = transmit(rng, 7000, snr_db=13)
    assert errors(spoiled(link, tone(db, 0.1, start=2111, stop=4700))) <= 60


@stream_and_burst
@pytest.mark.parametrize("faults", [(), [tone(10, 0.2)]], ids=["clean", "tone"])
@pytest.mark.parametrize("byte", [0x00, 0x1B])
def test_the_lines_of_a_repeating_payload_are_signal(rng, errors, faults, byte):
    link = transmit(rng, 3000, snr_db=14, byte=byte)
    assert errors(spoiled(link, *faults)) <= link.allowed(1)


@stream_and_burst
@pytest.mark.parametrize("faults", [(), [tone(10, 0)]], ids=["clean", "DC"])
def test_the_lines_of_repeating_pilots_are_signal(rng, errors, faults):
    link = transmit(rng, 3000, snr_db=11, pilots=np.array([np.nan, np.nan, np.nan, 1j]))
    assert errors(spoiled(link, *faults)) <= link.allowed(1)


@pytest.mark.parametrize("pedestal", [0, -0.3, 5])
def test_the_mean_of_on_off_keying_is_signal(rng, pedestal):
    points, taps = np.array([0.0, 2.0]), np.array([0.3, 0.8, 0.4, -0.1])
    sent = rng.choice(points, 4000)
    x = np.convolve(sent, taps)[:4000] + 0.1 * rng.normal(size=4000) + pedestal
    equalizer = dfbe.Equalizer(points, training=sent[:200], channel_length=6)
    assert not wrong(run(equalizer, x), sent)[:-4].any()
    assert equalizer.taps[:4] == pytest.approx(taps, abs=0.03)


@stream_and_burst
@pytest.mark.parametrize("offset", [0, 0.003])
def test_a_real_constellation_under_an_image(rng, errors, offset):
    link = transmit(rng, 4000, "bpsk", snr_db=8, gain=carrier(offset))
    assert errors(spoiled(link, image(0.1j))) <= link.allowed(1)


def test_the_estimates_describe_the_samples_after_cancellation(rng):
    link = transmit(rng, 6000, snr_db=20)
    equalizer = link.equalizer(channel_length=4)
    equalizer.process(spoiled(link, *SEVERAL, image(0.05)).samples)
    assert equalizer.taps == pytest.approx(TAPS, abs=0.02)
    assert equalizer.noise_var == pytest.approx(link.noise_var, rel=0.2)


@pytest.mark.parametrize("scale", [1e-140, 1, 1e140])
def test_each_antenna_has_faults_of_its_own(rng, scale):
    link = transmit(rng, 3000, "16qam", snr_db=17)
    other = np.convolve(link.sent, TAPS[::-1].conj()) + 0.14 * gaussian(rng, len(link.samples))
    first = spoil(link.samples, tone(15, 0.2), tone(0, 0), image(0.2))
    x = scale * np.c_[first, 7 * spoil(other, tone(-3, 0.2), skew(1))]
    decided = run(link.equalizer(branches=2, channel_length=6, dtype=np.complex128), x)
    assert wrong(decided[:3000], link.sent).sum() <= with_chance(0)


def test_blocks_copies_and_pickles_change_no_bit(rng):
    link = transmit(rng, 5000, snr_db=12)
    x = spoiled(link, tone(10, 0.1, drift=1e-7), skew(1.1), tone(3, 0), tone(0, 0.3, start=3000))
    x, first = x.samples, link.equalizer(output="soft")
    whole = run(link.equalizer(output="soft"), x)
    assert np.array_equal(run(link.equalizer(output="soft"), x, cuts=(1, 700, 701, 3333)), whole)
    done = len(first.process(x[:2500]))
    for twin in (copy.copy(first), pickle.loads(pickle.dumps(first))):
        assert np.array_equal(run(twin, x[2500:]), whole[done:])


@pytest.mark.parametrize("frequency", [0, 0.13])
def test_a_line_alone_is_no_signal(rng, frequency):
    equalizer = transmit(rng, 300, snr_db=10).equalizer(output="llr")
    llr = equalizer.process(spoil(np.zeros(4000), tone(0, frequency)))
    assert not equalizer.locked
    assert np.abs(llr[400:]).max() < 0.1


@pytest.mark.parametrize("frequency", [0, 0.05, -0.17])
def test_stanag_4285_under_a_tone(recordings, frequency):
    with np.load(recordings / "stanag4285.npz") as file:
        frame = dfbe.Frame(file["known"], file["points"], file["scrambler"])
        x, sent = file["samples_2sps"], file["symbols"]
    x, data = spoil(x / x.std(), tone(3, frequency)), np.isnan(frame.known)
    receiver = dfbe.Receiver(frame, sps=2)
    for k in range(1, 90, 3):
        burst = receiver.demodulate(x[512 * k - 20 : 512 * k + 540])
        assert np.abs(burst.symbols * frame.scrambler[data] - sent[k][data]).max() < 0.5
