"""LLRs against brute force and the exact demapper, and how much they tell a decoder."""

import pickle

import numpy as np
import pytest
import reference
from links import LLR_METHODS, OUTPUTS, TAPS, assert_identical, draw, gaussian, join
from reference import information

import dfbe
from dfbe import channel

each_method = pytest.mark.parametrize("method", LLR_METHODS)


def assert_close(actual, expected):
    tolerance = 2e-3 if actual.dtype == np.float32 else 1e-7
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def scattered_pilots(rng, n):
    return np.where(rng.random(n) < 0.15, gaussian(rng, n), np.nan)


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize(
    ("name", "n", "length", "branches"),
    [
        ("bpsk", 11, 5, 1),
        ("qpsk", 6, 3, 2),
        ("8psk", 4, 3, 1),
        ("16qam", 3, 2, 1),
        ("4pam", 2, 4, 1),
    ],
)
def test_map_equals_brute_force(rng, dtype, name, n, length, branches, guard):
    link = draw(rng, n, name, length=length, doppler=0.05, snr_db=6, guard=guard, branches=branches)
    model = reference.whitened_model(link.samples, link.taps, link.noise_var, n)
    expected, likeliest = reference.posteriors(*model, link.points)
    llr, indices = link.equalize(method="map", output=("llr", "indices"), dtype=dtype)
    assert_close(llr, expected)
    np.testing.assert_array_equal(indices, likeliest)


@each_method
@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "16qam", "64qam", "irregular"])
def test_one_tap_gives_the_demapper(rng, method, dtype, name):
    points = 3 * gaussian(rng, 8) + 1 - 2j if name == "irregular" else name
    link = draw(rng, 300, points, taps=TAPS[:1], snr_db=9)
    values, variance = link.samples / TAPS[0], link.noise_var / abs(TAPS[0]) ** 2
    expected = reference.demap(values, variance, link.points, max_log=method == "beam")
    llr = link.equalize(method=method, output="llr", dtype=dtype)
    assert llr.dtype == np.finfo(dtype).dtype
    if method == "beam":
        expected = np.copysign(np.maximum(np.abs(expected), 1e-3), expected)
    assert_close(llr, expected)


@pytest.mark.parametrize("method", sorted(set(LLR_METHODS) - {"beam", "map"}))
def test_estimates_are_demapped_exactly(rng, method):
    link = draw(rng, 300, "16qam", taps=TAPS)
    soft, sinr, llr = link.equalize(method=method, output=("soft", "sinr", "llr"), dtype=complex)
    assert_close(llr, reference.demap(soft, 1 / sinr, link.points))


@pytest.mark.parametrize("snr_db", [-5, 8, 30])
@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "64qam"])
def test_beam_signs_agree_with_its_bits(rng, dtype, name, snr_db):
    link = draw(rng, 3000, name, length=5, snr_db=snr_db)
    bits, llr = link.equalize(output=("bits", "llr"), dtype=dtype)
    np.testing.assert_array_equal(np.sign(llr), 1 - 2.0 * bits)


@pytest.mark.parametrize(
    ("name", "snr_db", "optimum"), [("bpsk", 2, 0.770), ("qpsk", 6, 0.773), ("qpsk", 10, 0.963)]
)
def test_information_in_fast_fading(rng, name, snr_db, optimum):
    constellation = dfbe.Constellation(name)
    bits = rng.integers(2, size=(800, 128 * constellation.bits_per_symbol))
    taps = channel.fading_taps(132, 5, doppler=0.0093, frames=len(bits), rng=rng)
    clean = channel.apply_taps(constellation.modulate(bits), taps, guard=True)
    samples = channel.add_noise(clean, snr_db, rng=rng)
    options = {"taps": taps, "noise_var": channel.noise_variance(snr_db), "guard": True}
    found = {
        method: information(
            dfbe.equalize(samples, name, method=method, output="llr", **options), bits
        )
        for method in ("map", "ep", "beam", "lmmse")
    }
    assert found["map"] == pytest.approx(optimum, abs=0.025)
    assert 0 < found["map"] - found["ep"] < 0.025
    assert 0 < found["map"] - found["beam"] < 0.04
    assert found["lmmse"] < min(found["ep"], found["beam"])


@pytest.mark.parametrize("method", ["lmmse", "ep"])
def test_real_points_on_real_taps_are_calibrated(rng, method):
    link = draw(rng, 20_000, "bpsk", taps=[0.3, 0.5, 0.7, 0.4, 0.1], snr_db=7)
    llr = link.equalize(method=method, output="llr")
    assert information(llr, link.bits) > information(0.6 * llr, link.bits)


def test_ep_serves_where_no_trellis_fits(rng):
    link = draw(rng, 20_000, "64qam", length=10, doppler=0.01, snr_db=24)
    with pytest.raises(ValueError, match="states"):
        link.equalize(method="map")
    ep, lmmse = (link.equalize(method=method, output="llr") for method in ("ep", "lmmse"))
    assert information(ep, link.bits) > information(lmmse, link.bits) + 0.02


@each_method
@pytest.mark.parametrize("noise_var", [0, 1e-30, 1e-6, 1, 1e6])
def test_finite_for_any_noise_variance(rng, method, dtype, noise_var):
    link = draw(rng, 400, "8psk", length=3)
    link.samples[100:150] = link.taps[130:200] = 0
    llr = link.equalize(method=method, noise_var=noise_var, output="llr", dtype=dtype)
    assert np.isfinite(llr).all()


@each_method
def test_zero_only_at_known_symbols(rng, method):
    known = scattered_pilots(rng, 500)
    link = draw(rng, 500, taps=TAPS, known=known, guard=True)
    llr = link.equalize(method=method, known=known, output="llr").reshape(-1, 2)
    assert not llr[~np.isnan(known)].any()
    assert llr[np.isnan(known)].all()


@each_method
def test_asking_for_llrs_changes_no_other_output(rng, method, dtype):
    known = scattered_pilots(rng, 1500)
    link = draw(rng, 1500, snr_db=6, known=known)
    options = {"method": method, "dtype": dtype, "known": known}
    *others, llr = link.equalize(output=(*OUTPUTS, "llr"), **options)
    assert_identical(tuple(others), link.equalize(output=OUTPUTS, **options))
    assert_identical(llr, link.equalize(output="llr", **options))


@each_method
@pytest.mark.parametrize("guard", [False, True])
def test_block_sizes_do_not_change_a_bit(rng, method, dtype, guard):
    known = scattered_pilots(rng, 3000)
    link = draw(rng, 3000, snr_db=6, known=known, guard=guard)
    known = np.r_[known, np.full(3 * guard, np.nan)]
    options = {"method": method, "dtype": dtype, "output": "llr"}
    whole = link.stream(link.equalizer(**options), known=known)
    assert whole.shape == (6000,)
    for sizes in ([1] * 500, [0, 19, 1500, 0, 1], rng.integers(200, size=14)):
        assert_identical(link.stream(link.equalizer(**options), sizes, known), whole)


@each_method
def test_training_gives_llrs_whatever_the_blocks(rng, method):
    link = draw(rng, 2000, taps=TAPS, snr_db=12)

    def run(edges):
        equalizer = dfbe.Equalizer(
            "qpsk", channel_length=4, training=link.symbols[:100], method=method, output="llr"
        )
        return join([*map(equalizer.process, np.split(link.samples, edges)), equalizer.flush()])

    llr = run([])
    assert_identical(run(np.sort(rng.integers(2000, size=40))), llr)
    assert not llr[:200].any()
    ideal = link.equalize(method=method, output="llr")
    sent = link.bits[200:]
    assert information(llr[200:], sent) > information(ideal[200:], sent) - 0.1


@each_method
def test_pickled_stream_fills_a_given_array(rng, method):
    link = draw(rng, 1500, snr_db=6)
    equalizer = link.equalizer(method=method, output="llr")
    head = link.feed(equalizer, 0, 700)
    equalizer = pickle.loads(pickle.dumps(equalizer))
    out = np.empty(2 * (800 + equalizer.latency), np.float32)
    rest = link.feed(equalizer, 700, out=out)
    assert np.shares_memory(rest, out)
    assert_identical(
        join([head, rest, equalizer.flush()]), link.at_once(method=method, output="llr")
    )


def test_mlse_names_the_methods_with_llrs(rng):
    link = draw(rng, 50, taps=TAPS)
    for call in (link.equalize, link.equalizer):
        with pytest.raises(ValueError, match=r"mlse.*llr") as caught:
            call(method="mlse", output=("bits", "llr"))
        assert all(method in str(caught.value) for method in LLR_METHODS)


def test_llrs_need_a_power_of_two_of_points(rng):
    with pytest.raises(ValueError, match="power of"):
        draw(rng, 50, [1, 1j, -1], taps=TAPS).equalize(output="llr")


@pytest.mark.parametrize("method", ["beam", "ep", "map", "mlse"])
def test_burst_llrs_are_calibrated(rng, method):
    known = np.exp(0.25j * np.pi * rng.integers(8, size=208))
    known[np.arange(208) % 48 >= 16] = np.nan
    frame = dfbe.Frame(known, "qpsk", scrambler=1j ** rng.integers(4, size=208))
    bits = rng.integers(2, size=(300, 256))
    taps = channel.fading_taps(211, 4, doppler=3e-3, frames=len(bits), rng=rng)
    clean = channel.apply_taps(np.array([frame.modulate(row) for row in bits]), taps, guard=True)
    receiver = dfbe.Receiver(frame, channel_length=4, doppler=3e-3, method=method)
    llr = np.array([receiver.demodulate(row).llr for row in channel.add_noise(clean, 8, rng=rng)])

    # Honest LLRs gain nothing from rescaling, and predict their own error rate.
    best = max(information(scale * llr, bits) for scale in np.geomspace(0.25, 4, 17))
    assert information(llr, bits) > max(best - 0.02, 0.6)
    predicted = np.mean(np.exp(-np.logaddexp(0, np.abs(llr))))
    assert 0.5 < predicted / np.mean((llr < 0) != bits) < 2
