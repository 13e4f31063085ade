"""What the public calls accept, what they refuse, and how they say so."""

from dataclasses import replace

import numpy as np
import pytest
from links import (
    METHODS,
    OUTPUTS,
    TAPS,
    TRELLIS_METHODS,
    WHOLE_FRAME_METHODS,
    assert_identical,
    draw,
    gaussian,
    join,
)

import dfbe

HUGE = 2**40  # allocating this many of anything would raise MemoryError


def strided(array, _):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def reversed_in_memory(array, _):
    return array[::-1].copy()[::-1]


def fortran(array, _):
    return np.asfortranarray(array)


def read_only(array, _):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def unaligned(array, _):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def big_endian(array, _):
    return array.astype(array.dtype.newbyteorder(">"))


def memory_mapped(array, path):
    array.tofile(path)
    return np.memmap(path, array.dtype, "r", shape=array.shape)


def nested_list(array, _):
    return array.tolist()


def with_value(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


class TestAccepted:
    @pytest.mark.parametrize(
        "form",
        [
            strided,
            reversed_in_memory,
            fortran,
            read_only,
            unaligned,
            big_endian,
            memory_mapped,
            nested_list,
        ],
    )
    def test_array_forms(self, rng, tmp_path, method, dtype, form):
        link = draw(rng, 400)
        plain = {
            "samples": link.samples.astype(dtype),
            "taps": link.taps.astype(dtype),
            "noise_var": rng.uniform(0.05, 0.1, 400).astype(np.finfo(dtype).dtype),
            "known": np.where(rng.random(400) < 0.1, link.symbols, np.nan).astype(dtype),
        }
        options = {"method": method, "dtype": dtype, "output": "soft"}
        expected = link.equalize(**plain, **options)
        streamed = replace(
            link, samples=plain["samples"], taps=plain["taps"], noise_var=plain["noise_var"]
        ).at_once(known=plain["known"], **options)
        given = {name: form(array, tmp_path / name) for name, array in plain.items()}
        whole = link.equalize(**given, **options)
        assert_identical(whole, expected)
        equalizer = link.equalizer(**options)
        head = equalizer.process(given.pop("samples"), **given)
        assert_identical(join([head, equalizer.flush()]), streamed)
        assert type(whole) is type(head) is np.ndarray

    @pytest.mark.parametrize("kind", [np.int8, np.int16, np.int64, np.float16, np.float32, float])
    def test_real_and_integer_arrays(self, rng, method, kind):
        symbols = rng.choice([1, -1], 300)
        taps = np.array([9, -6, 4])
        samples = np.convolve(symbols, taps)[:300].astype(kind)
        equalizer = dfbe.Equalizer("bpsk", taps=taps.astype(kind), noise_var=1, method=method)
        np.testing.assert_array_equal(
            join([equalizer.process(samples), equalizer.flush()]), symbols
        )

    def test_inputs_are_left_alone(self, rng, method, dtype):
        link = draw(rng, 400)
        arrays = {"samples": link.samples.astype(dtype), "taps": link.taps.astype(dtype)}
        before = tuple(array.copy() for array in arrays.values())
        link.equalize(method=method, dtype=dtype, **arrays)
        assert_identical(tuple(arrays.values()), before)

    def test_ways_to_give_a_constellation(self, rng, method):
        link = draw(rng, 400, "16qam", taps=TAPS, snr_db=15)
        expected = link.equalize(method=method)
        for form in "QAM-16", dfbe.Constellation("16qam"), link.points, list(link.points):
            link.constellation = form
            assert_identical(link.equalize(method=method), expected)

    def test_numpy_scalars_as_options(self, rng, method):
        link = draw(rng, 400, taps=TAPS, noise_var=0.125)
        options = {"method": method, "output": "soft"}
        result = link.equalize(
            noise_var=np.float32(0.125), window=np.int64(9), dtype="complex128", **options
        )
        assert_identical(result, link.equalize(window=9, dtype=np.complex128, **options))


BLOCK = np.ones(600, np.complex64)
ROWS = np.tile(TAPS[::-1], (600, 1))
NAN, INF = float("nan"), float("inf")

BAD_CALLS = {
    "nan-sample": ({"block": with_value(BLOCK, 17, NAN)}, r"block\[17\] is .*nan"),
    "inf-last-sample": ({"block": with_value(BLOCK, 599, complex(0, -INF))}, r"block\[599\]"),
    "nan-late-in-long-block": ({"block": with_value(np.ones(50_000), -1, NAN)}, r"block\[49999\]"),
    "sample-overflows-dtype": ({"block": with_value(np.ones(600), 5, 1e300)}, r"block\[5\]"),
    "nan-sample-with-new-channel": (
        {"block": with_value(BLOCK, 500, NAN), "taps": TAPS[::-1], "noise_var": 3.0},
        r"block\[500\]",
    ),
    "inf-tap": ({"taps": with_value(ROWS, (3, 1), INF)}, r"taps\[3, 1\] is .*inf"),
    "nan-fixed-tap": ({"taps": with_value(TAPS, 2, NAN)}, r"taps\[2\]"),
    "transposed-taps": ({"taps": ROWS.T}, r"taps.*\(4, 600\)"),
    "too-few-rows": ({"taps": ROWS[:-1]}, r"taps.*599"),
    "wrong-channel-length": ({"taps": TAPS[:3]}, r"taps.*3"),
    "negative-noise": ({"noise_var": -0.1, "taps": ROWS}, r"noise_var.*-0\.1"),
    "negative-noise-entry": ({"noise_var": with_value(np.ones(600), 9, -1)}, r"noise_var\[9\]"),
    "nan-noise": ({"noise_var": NAN}, "noise_var"),
    "inf-noise": ({"noise_var": INF}, "noise_var"),
    "complex-noise": ({"noise_var": 1j}, "noise_var"),
    "wrong-noise-length": ({"noise_var": np.ones(599)}, r"noise_var.*599"),
    "wrong-known-length": ({"known": np.ones(599)}, r"known.*599"),
    "inf-known": ({"known": with_value(BLOCK, 8, INF)}, r"known\[8\]"),
    "matrix-block": ({"block": BLOCK.reshape(2, 300)}, r"block.*\(2, 300\)"),
    "scalar-block": ({"block": 1.0}, "block"),
    "text-block": ({"block": ["a", "b"]}, "block"),
    "none-block": ({"block": None}, "block"),
    "short-out": ({"out": np.empty(10, np.complex64), "taps": ROWS}, r"out.*10"),
    "out-of-wrong-dtype": ({"out": np.empty(2000, np.float32)}, r"out.*float32"),
    "read-only-out": ({"out": read_only(np.empty(2000, np.complex64), None)}, "out"),
    "list-out": ({"out": [0j] * 2000}, "out"),
}

BAD_OPTIONS = {
    "unknown-constellation": ({"constellation": "17qam"}, "constellation.*qpsk.*17qam"),
    "unknown-method": ({"method": "magic"}, "method.*magic"),
    "unknown-output": ({"output": "words"}, "output.*words"),
    "unknown-output-in-tuple": ({"output": ("bits", "words")}, "output.*words"),
    "no-output": ({"output": ()}, "output"),
    "real-dtype": ({"dtype": np.float32}, "dtype.*float32"),
    "no-taps": ({"taps": []}, "taps"),
    "scalar-taps": ({"taps": 1.0}, "taps"),
    "nan-tap": ({"taps": [1, NAN]}, r"taps\[1\]"),
    "negative-noise": ({"noise_var": -1.0}, "noise_var.*-1"),
    "zero-window": ({"window": 0}, "window.*0"),
    "fractional-window": ({"window": 2.5}, r"window.*2\.5"),
    "zero-survivors": ({"survivors": 0}, "survivors.*0"),
    "zero-branches": ({"branches": 0}, "branches.*0"),
}


def construct(constellation="qpsk", **options):
    return dfbe.Equalizer(constellation, **{"taps": TAPS, "noise_var": 0.1, **options})


def run_frame(constellation="qpsk", samples=BLOCK, **options):
    return dfbe.equalize(samples, constellation, **{"taps": TAPS, "noise_var": 0.1, **options})


class TestRefused:
    @pytest.mark.parametrize("case", BAD_CALLS)
    def test_bad_call_leaves_the_stream_as_it_was(self, rng, method, case):
        arguments, message = BAD_CALLS[case]
        arguments = {"block": BLOCK, **arguments}
        link = draw(rng, 900, taps=TAPS, snr_db=7)
        equalizer = link.equalizer(method=method, output="soft")
        head = link.feed(equalizer, 0, 411)
        with pytest.raises((ValueError, TypeError), match=message):
            equalizer.process(arguments.pop("block"), **arguments)
        result = join([head, link.feed(equalizer, 411), equalizer.flush()])
        assert_identical(result, link.at_once(method=method, output="soft"))

    @pytest.mark.parametrize("call", [construct, run_frame])
    @pytest.mark.parametrize("case", BAD_OPTIONS)
    def test_bad_option(self, call, case):
        options, message = BAD_OPTIONS[case]
        with pytest.raises((ValueError, TypeError), match=message):
            call(**options)

    @pytest.mark.parametrize(("option", "names"), [("method", METHODS), ("output", OUTPUTS)])
    def test_unknown_name_lists_the_valid_ones(self, option, names):
        with pytest.raises(ValueError, match=option) as error:
            construct(**{option: "other"})
        assert all(name in str(error.value) for name in names)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"samples": with_value(BLOCK, 17, NAN)}, r"samples\[17\] is .*nan"),
            ({"taps": with_value(ROWS, (3, 1), INF)}, r"taps\[3, 1\] is .*inf"),
            ({"taps": ROWS.T}, "taps"),
            ({"samples": BLOCK[:50], "taps": ROWS[:50].T}, r"taps.*\(4, 50\)"),
            ({"taps": np.ones((2, 1, 4))}, r"taps.*\(2, 1, 4\)"),
            ({"noise_var": np.ones(7)}, "noise_var.*7"),
            ({"known": BLOCK, "guard": True}, "known.*597"),
            ({"samples": np.ones((50, 3)), "branches": 2}, r"samples.*\(50, 3\)"),
            ({"samples": 1.0}, "samples"),
            ({"samples": BLOCK[:2], "guard": True}, "guard"),
            ({"workers": 0}, "workers.*0"),
        ],
    )
    def test_bad_frame(self, method, arguments, message):
        with pytest.raises(ValueError, match=message):
            run_frame(method=method, **arguments)

    def test_channel_length_is_needed(self):
        with pytest.raises((ValueError, TypeError), match="channel_length"):
            dfbe.Equalizer("qpsk", noise_var=0.1)

    def test_channel_length_must_match_the_taps(self):
        with pytest.raises(ValueError, match="channel_length"):
            construct(channel_length=5)

    @pytest.mark.parametrize(
        ("given", "missing"), [({"taps": TAPS}, "noise_var"), ({"noise_var": 0.1}, "taps")]
    )
    def test_samples_need_a_channel(self, method, given, missing):
        equalizer = dfbe.Equalizer("qpsk", channel_length=4, method=method)
        with pytest.raises(ValueError, match=missing):
            equalizer.process(BLOCK, **given)

    def test_out_one_short(self, method):
        needed = len(construct(method=method, output="bits").process(BLOCK))
        with pytest.raises(ValueError, match=f"out.*{needed}"):
            construct(method=method, output="bits").process(
                BLOCK, out=np.empty(needed - 1, np.uint8)
            )

    def test_out_needs_an_array_for_each_output(self, method):
        equalizer = construct(method=method, output=("symbols", "soft"))
        out = np.empty(2000, np.complex64)
        for wrong in out, (out,):
            with pytest.raises((ValueError, TypeError), match="out"):
                equalizer.process(BLOCK, out=wrong)


class TestLimits:
    @pytest.mark.parametrize("method", sorted(set(METHODS) - TRELLIS_METHODS))
    def test_longest_channel(self, rng, method):
        taps = 0.002 * gaussian(rng, 256)
        taps[[0, 255]] = 1j, 0.3
        link = draw(rng, 260, taps=taps, snr_db=40)
        assert link.errors(method=method, window=None if method in WHOLE_FRAME_METHODS else 2) == 0

    @pytest.mark.parametrize("method", ["aml", "beam"])
    def test_longest_channel_with_its_strongest_path_last(self, rng, method):
        taps = 0.002 * gaussian(rng, 256)
        taps[[0, 255]] = 0.3, 1j
        link = draw(rng, 300, taps=taps, snr_db=40, guard=True)
        assert link.errors(method=method, window=8) == 0

    def test_longest_window(self, rng, method):
        link = draw(rng, 4200 if method in ("aml", "beam") else 600, taps=TAPS[:2], snr_db=30)
        assert link.errors(method=method, window=4096) == 0

    def test_most_points(self, rng, method):
        grid = np.add.outer(np.arange(-63, 64, 2), 1j * np.arange(-63, 64, 2)).ravel()
        points = rng.permutation(grid) + 0.1 * gaussian(rng, 4096)
        link = draw(
            rng,
            100,
            points,
            taps=TAPS[: 1 if method in TRELLIS_METHODS else 4],
            snr_db=55,
            guard=True,
        )
        assert link.errors(method=method, window=100) == 0

    def test_most_survivors(self, rng):
        link = draw(rng, 300, "16qam", taps=TAPS, snr_db=30)
        assert link.errors(survivors=256) == 0

    def test_most_branches(self, rng, method):
        link = draw(rng, 300, branches=16, snr_db=8, guard=True)
        assert link.errors(method=method) == 0

    @pytest.mark.parametrize(
        ("name", "limit"),
        [("channel_length", 256), ("window", 4096), ("survivors", 256), ("branches", 16)],
    )
    def test_counts_beyond_the_limit(self, method, name, limit):
        for value in limit + 1, HUGE, 10**30:
            with pytest.raises(ValueError, match=f"{name}.*{limit}"):
                dfbe.Equalizer("qpsk", method=method, **{"channel_length": 4, name: value})

    @pytest.mark.parametrize("call", [construct, run_frame])
    def test_too_many_taps(self, call):
        for count in 257, HUGE:
            with pytest.raises(ValueError, match="256"):
                call(taps=np.broadcast_to(1.0, count))

    @pytest.mark.parametrize("call", [construct, run_frame])
    def test_too_many_points(self, call):
        for points in np.arange(4097), np.arange(8192), np.broadcast_to(1.0, HUGE):
            with pytest.raises(ValueError, match="4096"):
                call(points)
