"""The Equalizer as a stream: blocks, channel updates, known symbols, outputs and state."""

import copy
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from links import CONSTELLATIONS, OUTPUTS, TAPS, assert_identical, draw, gaussian, join

import dfbe

N = 1500


def pilots(rng, n):
    """Known values at a tenth of the positions: zeros, and values that are no QPSK point."""
    return np.where(rng.random(n) < 0.1, rng.choice([0, 1 + 0.25j, -0.5 - 1j], n), np.nan)


@contextmanager
def switch_interval(seconds):
    usual = sys.getswitchinterval()
    sys.setswitchinterval(seconds)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


class TestBlocks:
    @pytest.mark.parametrize("channel", ["fixed", "fading", "everything"])
    @pytest.mark.parametrize("blocks", ["none", "0", "1", "19", "random"])
    def test_block_sizes_do_not_change_a_bit(self, rng, method, dtype, channel, blocks):
        known = None
        if channel == "everything":
            known = pilots(rng, N)
            noise_var = 10 ** rng.uniform(-1.5, 0, (N, 2))
            length = 2 if method == "map" else 4  # to keep its trellis small
            link = draw(
                rng, N, "16qam", length=length, branches=2, noise_var=noise_var, known=known
            )
        else:
            link = draw(rng, N, taps=TAPS if channel == "fixed" else None, snr_db=7, guard=True)
        sizes = {
            "none": [],
            "0": [0, 0, 700, 0, 800, 0],
            "1": [1] * N,
            "19": [19] * (N // 19),
            "random": rng.geometric(1 / 60, 20),
        }[blocks]
        options = {"method": method, "dtype": dtype, "output": OUTPUTS}
        streamed = link.stream(link.equalizer(**options), sizes, known)
        assert_identical(streamed, link.at_once(known=known, **options))

    def test_blocks_longer_than_any_internal_buffer(self, rng, method):
        link = draw(rng, 70_000, snr_db=8)
        options = {"method": method, "output": OUTPUTS}
        streamed = link.stream(link.equalizer(**options), [4096, 1, 33_000, 4095])
        assert_identical(streamed, link.at_once(**options))

    @pytest.mark.parametrize("guard", [False, True])
    def test_output_k_is_symbol_k_at_every_length(self, rng, method, guard):
        equalizer = dfbe.Equalizer(
            "qpsk", taps=TAPS, noise_var=1e-3, method=method, output="indices"
        )
        for n in [*range(1, 70), *range(70, 1200, 37)]:
            link = draw(rng, n, taps=TAPS, snr_db=30, guard=guard)
            np.testing.assert_array_equal(link.stream(equalizer), link.indices)

    def test_guard_matches_numpy_convolve(self, rng, method):
        symbols = rng.choice([1.0, -1.0], 300)
        samples = np.convolve(symbols, TAPS)
        result = dfbe.equalize(
            samples, "bpsk", taps=TAPS, noise_var=1e-3, guard=True, method=method
        )
        np.testing.assert_array_equal(result, symbols)

    @pytest.mark.parametrize("branches", [1, 2])
    def test_empty_stream(self, method, branches):
        options = {"method": method, "branches": branches}
        equalizer = dfbe.Equalizer("qpsk", taps=TAPS, noise_var=0.1, **options)
        for result in equalizer.process([]), equalizer.flush(), equalizer.flush():
            assert_identical(result, np.empty(0, np.complex64))

    @pytest.mark.parametrize("length", [1, 2, 5])
    @pytest.mark.parametrize("snr_db", [-5, 30])
    def test_latency_bounds_what_is_held_back(self, rng, method, length, snr_db):
        link = draw(rng, 1000, length=length, snr_db=snr_db)
        equalizer = link.equalizer(method=method)
        held = np.cumsum([1 - len(link.feed(equalizer, n, n + 1)) for n in range(1000)])
        assert held.min() >= 0
        assert held.max() <= equalizer.latency
        assert len(equalizer.flush()) == held[-1]


class TestChannelUpdates:
    def test_fixed_taps_equal_repeated_rows(self, rng, method, dtype):
        link = draw(rng, N, taps=TAPS, snr_db=7)
        options = {"method": method, "dtype": dtype, "output": OUTPUTS}
        repeated = link.equalize(taps=np.tile(TAPS, (N, 1)), **options)
        assert_identical(repeated, link.equalize(**options))

    def test_scalar_noise_equals_repeated_values(self, rng, method):
        link = draw(rng, N, snr_db=7)
        options = {"method": method, "output": OUTPUTS}
        repeated = link.equalize(noise_var=np.full(N, link.noise_var), **options)
        assert_identical(repeated, link.equalize(**options))

    def test_values_apply_from_their_block_on(self, rng, method):
        sizes = [700, 3, 1, 900, 400]
        taps = gaussian(rng, (len(sizes), 4)) / 2
        noise_var = rng.uniform(0.02, 0.2, len(sizes))
        link = draw(
            rng, sum(sizes), taps=np.repeat(taps, sizes, 0), noise_var=np.repeat(noise_var, sizes)
        )
        equalizer = link.equalizer(method=method, output=OUTPUTS)
        parts = []
        for i, block in enumerate(np.split(link.samples, np.cumsum(sizes)[:-1])):
            parts.append(equalizer.process(block[:2], taps=taps[i], noise_var=noise_var[i]))
            parts.append(equalizer.process(block[2:]))
        parts.append(equalizer.flush())
        assert_identical(join(parts), link.at_once(method=method, output=OUTPUTS))

    def test_last_row_stays(self, rng, method):
        link = draw(rng, N, noise_var=rng.uniform(0.02, 0.2, N))
        link.taps[600:], link.noise_var[600:] = link.taps[599], link.noise_var[599]
        equalizer = link.equalizer(method=method, output=OUTPUTS)
        parts = [link.feed(equalizer, 0, 600), equalizer.process(link.samples[600:])]
        np.testing.assert_allclose(equalizer.taps, link.taps[599], rtol=1e-6)
        assert equalizer.noise_var == pytest.approx(link.noise_var[599])
        parts.append(equalizer.flush())
        assert_identical(join(parts), link.at_once(method=method, output=OUTPUTS))

    def test_empty_block_sets_the_channel(self, rng, method):
        link = draw(rng, 400, taps=TAPS)
        equalizer = dfbe.Equalizer("qpsk", channel_length=4, method=method, output="soft")
        equalizer.process([], taps=TAPS, noise_var=link.noise_var)
        assert_identical(link.stream(equalizer), link.at_once(method=method, output="soft"))

    def test_callers_arrays_may_be_reused(self, rng, method):
        link = draw(rng, N, taps=TAPS.astype(np.complex64))
        taps, block = link.taps.copy(), np.empty(100, np.complex64)
        equalizer = link.equalizer(taps=taps, method=method, output="soft")
        taps[:] = 0
        parts = []
        for start in range(0, N, 100):
            block[:] = link.samples[start : start + 100]
            parts.append(equalizer.process(block))
        block[:] = 0
        parts.append(equalizer.flush())
        assert_identical(join(parts), link.at_once(method=method, output="soft"))


class TestBranches:
    def test_copies_of_a_branch_add_up(self, rng, method):
        link = draw(rng, 600, taps=TAPS, snr_db=10)
        options = {"method": method, "dtype": np.complex128, "output": ("soft", "sinr")}
        turn = np.exp([0.4j, 2.1j, -1j])
        three = link.equalize(
            samples=link.samples[:, None] * turn,
            taps=TAPS * turn[:, None],
            noise_var=3 * link.noise_var,
            branches=3,
            **options,
        )
        np.testing.assert_allclose(three, link.equalize(**options), rtol=1e-8, atol=1e-8)

    def test_dead_branch_changes_no_decision(self, rng, method):
        link = draw(rng, 600, taps=[np.zeros(4), TAPS], branches=2, snr_db=8)
        options = {"method": method, "dtype": np.complex128, "output": "indices"}
        alone = link.equalize(samples=link.samples[:, 1], taps=TAPS, branches=1, **options)
        assert_identical(link.stream(link.equalizer(**options), [250]), alone)


class TestKnown:
    def test_outputs_at_known_positions(self, rng, method, dtype):
        known = pilots(rng, N)
        link = draw(rng, N, taps=TAPS, snr_db=30, known=known)
        symbols, indices, bits, soft, sinr = link.equalize(
            known=known, method=method, dtype=dtype, output=OUTPUTS
        )
        data = np.isnan(known)
        np.testing.assert_array_equal(indices[data], link.indices[data])
        np.testing.assert_array_equal(symbols[~data], known[~data])
        np.testing.assert_array_equal(soft[~data], known[~data])
        distances = np.abs(known[~data, None] - link.points)
        np.testing.assert_allclose(
            np.abs(known[~data] - link.points[indices[~data]]), distances.min(axis=1)
        )
        np.testing.assert_array_equal(bits.reshape(-1, 2) @ [2, 1], indices)
        assert np.isfinite(sinr).all()

    def test_known_symbols_help_their_neighbours(self, rng, method):
        turning = np.exp(2j * np.pi * np.outer(np.arange(20_000), [1e-3, -7e-4, 2e-3, -3e-3]))
        link = draw(rng, 20_000, taps=0.5 * turning, snr_db=7)
        data = np.arange(20_000) % 8 >= 4
        known = np.where(data, np.nan, link.symbols)
        helped, plain = (
            np.sum((link.equalize(known=k, method=method, output="indices") != link.indices)[data])
            for k in (known, None)
        )
        assert helped < 0.85 * plain

    def test_all_nan_equals_none(self, rng, method):
        link = draw(rng, N, snr_db=7)
        options = {"method": method, "output": OUTPUTS}
        assert_identical(
            link.equalize(known=np.full(N, np.nan), **options), link.equalize(**options)
        )

    def test_known_applies_to_its_block_only(self, rng, method):
        known = np.full(N, np.nan, complex)
        known[500:600] = pilots(rng, 100)
        link = draw(rng, N, taps=TAPS, known=known)
        equalizer = link.equalizer(method=method, output=OUTPUTS)
        parts = [
            link.feed(equalizer, 0, 500),
            link.feed(equalizer, 500, 600, known=known[500:600]),
            link.feed(equalizer, 600),
            equalizer.flush(),
        ]
        assert_identical(join(parts), link.at_once(known=known, method=method, output=OUTPUTS))


class TestOutputs:
    @pytest.mark.parametrize("constellation", CONSTELLATIONS)
    def test_outputs_agree_with_each_other(self, rng, method, dtype, constellation):
        link = draw(rng, 500, constellation, length=2)
        results = link.equalize(method=method, dtype=dtype, output=OUTPUTS)
        real = np.finfo(dtype).dtype
        assert [type(result) for result in results] == [np.ndarray] * 5
        assert [result.dtype for result in results] == [dtype, np.int32, np.uint8, dtype, real]
        symbols, indices, bits, *_ = results
        np.testing.assert_array_equal(symbols, link.points[indices].astype(dtype))
        shifts = np.arange(int(np.log2(len(link.points))))[::-1]
        np.testing.assert_array_equal(bits, (indices[:, None] >> shifts & 1).ravel())

    def test_each_output_is_the_same_alone_or_in_any_order(self, rng, method):
        link = draw(rng, N, snr_db=7)
        together = link.equalize(method=method, output=OUTPUTS)
        assert_identical(link.equalize(method=method, output=OUTPUTS[::-1]), together[::-1])
        streamed = link.at_once(method=method, output=OUTPUTS)
        for name, expected in zip(OUTPUTS, together, strict=True):
            assert_identical(
                link.stream(link.equalizer(method=method, output=name), [19] * 30),
                streamed[OUTPUTS.index(name)],
            )
            assert_identical(link.equalize(method=method, output=(name,)), (expected,))

    def test_soft_is_unbiased_and_sinr_predicts_its_spread(self, rng, method):
        link = draw(rng, 40_000, taps=TAPS, snr_db=14)
        soft, sinr = link.equalize(method=method, output=("soft", "sinr"))
        assert np.mean(soft / link.symbols) == pytest.approx(1, abs=0.01)  # biased would be 0.94
        assert np.mean(np.abs(soft - link.symbols) ** 2 * sinr) == pytest.approx(1, abs=0.1)

    @pytest.mark.parametrize("name", OUTPUTS)
    def test_out_is_filled_and_a_view_returned(self, rng, method, name):
        link = draw(rng, N)
        plain, into = (link.equalizer(method=method, output=name) for _ in range(2))
        for start in range(0, N, 500):
            expected = link.feed(plain, start, start + 500)
            out = np.full((500 + into.latency) * (2 if name == "bits" else 1), 77, expected.dtype)
            result = link.feed(into, start, start + 500, out=out)
            assert_identical(result, expected)
            assert_identical(out[: len(result)], expected)
            assert np.shares_memory(result, out)
            assert (out[len(result) :] == 77).all()

    def test_out_may_be_strided_or_the_block_itself(self, rng, method):
        link = draw(rng, 10_000)
        expected = link.feed(link.equalizer(method=method))
        link.samples = link.samples.astype(np.complex64)
        for out in np.zeros(20_000, np.complex64)[::2], link.samples:
            link.feed(link.equalizer(method=method), out=out)
            assert_identical(out[: len(expected)], expected)

    def test_tuple_of_exactly_fitting_outs(self, rng, method):
        link = draw(rng, N)
        expected = link.feed(link.equalizer(method=method, output=OUTPUTS))
        out = tuple(np.zeros_like(array) for array in expected)
        assert_identical(
            link.feed(link.equalizer(method=method, output=OUTPUTS), out=out), expected
        )
        assert_identical(out, expected)


class TestState:
    @pytest.mark.parametrize(
        "clone",
        [lambda eq: eq.copy(), copy.copy, copy.deepcopy, lambda eq: pickle.loads(pickle.dumps(eq))],
        ids=["method", "copy", "deepcopy", "pickle"],
    )
    @pytest.mark.parametrize("cut", [0, 2, 777])
    def test_clone_continues_identically_and_independently(self, rng, method, dtype, clone, cut):
        known = pilots(rng, N)
        link = draw(rng, N, "8psk", branches=2, snr_db=4, known=known)
        options = {"method": method, "dtype": dtype, "output": OUTPUTS, "window": 9}
        expected = link.at_once(known=known, **options)
        original = link.equalizer(**options)
        head = link.feed(original, 0, cut, known=known[:cut])
        for equalizer in original, clone(original):
            rest = link.feed(equalizer, cut, known=known[cut:])
            assert_identical(join([head, rest, equalizer.flush()]), expected)

    def test_pickle_keeps_both_the_latest_and_the_first_channel(self, rng, method):
        link = draw(rng, 400, taps=TAPS)
        original = link.equalizer(method=method, output="soft")
        link.feed(original, 0, 100, taps=TAPS[::-1], noise_var=0.5)
        restored = pickle.loads(pickle.dumps(original))
        assert_identical(link.stream(restored), link.stream(original))
        restored.reset()
        assert_identical(link.stream(restored), link.at_once(method=method, output="soft"))

    def test_pickle_from_a_later_release_is_refused(self):
        state = dfbe.Equalizer("qpsk", channel_length=4).__getstate__()
        state["version"] += 1
        with pytest.raises(ValueError, match="version"):
            dfbe.Equalizer.__new__(dfbe.Equalizer).__setstate__(state)

    def test_flush_starts_a_new_stream_on_the_latest_channel(self, rng, method):
        link = draw(rng, N, taps=TAPS, snr_db=7)
        equalizer = link.equalizer(taps=TAPS[::-1], noise_var=1.0, method=method, output=OUTPUTS)
        equalizer.process(gaussian(rng, 333), taps=TAPS, noise_var=link.noise_var)
        equalizer.flush()
        assert_identical(link.stream(equalizer), link.at_once(method=method, output=OUTPUTS))

    def test_reset_returns_to_the_object_as_constructed(self, rng, method):
        link = draw(rng, N, taps=TAPS, snr_db=7)
        equalizer = link.equalizer(method=method, output=OUTPUTS)
        equalizer.process(gaussian(rng, 333), taps=TAPS[::-1], noise_var=1.0)
        equalizer.reset()
        np.testing.assert_allclose(equalizer.taps, TAPS, rtol=1e-6)
        assert equalizer.noise_var == pytest.approx(link.noise_var)
        assert_identical(link.stream(equalizer), link.at_once(method=method, output=OUTPUTS))

    def test_two_threads_are_serialized(self, rng, method):
        # Every call gets the same block, so every order of the calls is the same stream.
        link = draw(rng, 5003, snr_db=7)
        shared, alone = (link.equalizer(method=method, output="soft") for _ in range(2))
        barrier = threading.Barrier(2)

        def work():
            barrier.wait()
            return [link.feed(shared).tobytes() for _ in range(30)]

        with ThreadPoolExecutor(2) as pool:
            first, second = pool.submit(work), pool.submit(work)
        expected = [link.feed(alone).tobytes() for _ in range(60)]
        assert sorted(first.result() + second.result()) == sorted(expected)
        assert_identical(shared.flush(), alone.flush())

    def test_threads_share_one_equalizer_through_conversions_and_out(self, rng):
        link = draw(rng, 333, snr_db=7)
        shared, alone = (link.equalizer(output="soft") for _ in range(2))

        def work(_):
            out = np.empty(2 * (333 + shared.latency), np.complex64)[::2]
            return [link.feed(shared, out=out).tobytes() for _ in range(300)]

        with switch_interval(1e-6), ThreadPoolExecutor(3) as pool:
            results = [part for parts in pool.map(work, range(3)) for part in parts]
        assert sorted(results) == sorted(link.feed(alone).tobytes() for _ in range(900))

    def test_other_threads_run_during_a_call(self, rng):
        equalizer = dfbe.Equalizer("qpsk", taps=TAPS, noise_var=1.0)
        block = gaussian(rng, 400).astype(np.complex64)
        ran, gate = [], threading.Lock()
        other = threading.Thread(target=lambda: ran.append(gate.acquire()))
        with switch_interval(1000):  # so that this thread never gives way unless a call does
            with gate:
                other.start()
            for _ in range(50_000):
                equalizer.process(block)
                if ran:
                    break
            during = bool(ran)
        other.join()
        assert during
