"""beam and aml check values as they read them, and must undo a block that turns out to be bad."""

import re

import numpy as np
import pytest
from links import TAPS, assert_identical, draw, join

pytestmark = pytest.mark.parametrize("method", ["beam", "aml"])

BAD = [np.nan, np.inf, -1j * np.finfo(np.float32).max, 1.1e17]


def in_place(link):
    """Give the link arrays that C can use without a copy."""
    link.samples, link.taps = link.samples.astype(np.complex64), link.taps.astype(np.complex64)
    return link


def spoil(rng, array, row):
    """Put a bad value in a row of a copy, and return that with a pattern for the message."""
    index = (row, *(int(rng.integers(size)) for size in array.shape[1:]))
    array = array.copy()
    array[index] = BAD[rng.integers(len(BAD))]
    return array, re.escape(str(list(index)))


@pytest.mark.parametrize("channel", ["fading", "fixed", "branches", "loud noise"])
@pytest.mark.parametrize("size", [100, 300, 5000])
def test_a_bad_value_anywhere_leaves_the_stream_as_it_was(rng, method, channel, size):
    options = {"fixed": {"taps": TAPS}, "branches": {"branches": 2}}.get(channel, {})
    link = in_place(draw(rng, 777 + size, snr_db=6, **options))
    if channel == "loud noise":  # a value that is out of range is then small beside the noise
        link.noise_var = 1e33
    equalizer = link.equalizer(method=method, output="soft")
    head = link.feed(equalizer, 0, 777)
    state = equalizer.__getstate__()["stream"]
    arrays = {"block": link.samples[777:]}
    if channel != "fixed":
        arrays["taps"] = link.taps[777:]
    for row in [*range(0, size, size // 50), *range(size - 40, size)]:
        for name, array in arrays.items():
            bad, index = spoil(rng, array, row)
            with pytest.raises(ValueError, match=name + index):
                equalizer.process(**{**arrays, name: bad})
            assert equalizer.__getstate__()["stream"] == state
    result = join([head, link.feed(equalizer, 777), equalizer.flush()])
    assert_identical(result, link.equalize(method=method, output="soft"))


@pytest.mark.parametrize(
    "news", [{}, {"noise_var": 0.5}, {"taps": TAPS[::-1].astype("F")}], ids=len
)
def test_a_refused_block_brings_no_channel(rng, method, news):
    link = in_place(draw(rng, 6000, taps=TAPS, snr_db=6))
    equalizer = link.equalizer(method=method, output="soft")
    head = link.feed(equalizer, 0, 500)
    bad, _ = spoil(rng, link.samples[500:], 4000)
    with pytest.raises(ValueError, match="block"):
        equalizer.process(bad, **(news or {"taps": np.tile(link.taps * 2, (5500, 1))}))
    result = join([head, link.feed(equalizer, 500), equalizer.flush()])
    assert_identical(result, link.equalize(method=method, output="soft"))


def test_a_refused_block_leaves_out_alone(rng, method):
    link = in_place(draw(rng, 6000))
    link.samples[-1] = np.nan
    out = np.full(6000, 7, np.complex64)
    with pytest.raises(ValueError, match="block"):
        link.feed(link.equalizer(method=method), out=out)
    assert (out == 7).all()


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("n", [1, 37, 300])
def test_a_bad_value_in_any_row_of_any_frame(rng, method, n, guard):
    link = in_place(draw(rng, n, guard=guard))
    count = len(link.samples)
    arrays = {"samples": np.tile(link.samples, 40), "taps": np.tile(link.taps, (40, 1))}
    for row in [*rng.integers(40 * count, size=30), *range(40 * count - min(count, 8), 40 * count)]:
        for name, array in arrays.items():
            given = {**arrays, name: spoil(rng, array, int(row))[0]}
            batch = {
                key: value.reshape(40, count, *value.shape[1:]) for key, value in given.items()
            }
            with pytest.raises(ValueError, match=rf"{name}\[{row // count}, {row % count}\b"):
                link.equalize(method=method, **batch)
