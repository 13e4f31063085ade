"""beam cuts the few jobs of a short block into pieces. Nothing of that may show."""

import numpy as np
import pytest
from links import OUTPUTS, assert_identical, draw, gaussian

N = 4500
# Blocks that complete from one to nine jobs, so that each takes from eight lanes down to one.
SIZES = [30, *128 * np.array([1, 2, 1, 3, 4, 5, 6, 8, 1, 1, 2])]


def assert_same_as_full_lanes(link, known=None, **options):
    # LLRs keep the jobs whole, whatever their number.
    *whole, _ = link.equalize(known=known, output=(*OUTPUTS, "llr"), **options)
    streamed = link.stream(link.equalizer(output=OUTPUTS, **options), SIZES, known)
    assert_identical(streamed, tuple(whole))


@pytest.mark.parametrize("fixed", [False, True], ids=["fading", "fixed"])
@pytest.mark.parametrize("length", [1, 2, 3, 5, 6, 7, 8, 13])
@pytest.mark.parametrize(
    ("constellation", "snr_db"),
    [("bpsk", 3), ("qpsk", 0), ("qpsk", 9), ("8psk", 12), ("16qam", 15), ([0, 1], 8)],
    ids=str,
)
def test_every_number_of_jobs(rng, dtype, constellation, snr_db, length, fixed):
    taps = gaussian(rng, length) / np.sqrt(length) if fixed else None
    link = draw(rng, N, constellation, taps=taps, length=length, snr_db=snr_db, guard=True)
    assert_same_as_full_lanes(link, dtype=dtype)


@pytest.mark.parametrize("survivors", [2, 8, 20])
@pytest.mark.parametrize("window", [3, 30, 64, 200])
def test_known_symbols_and_uneven_noise(rng, survivors, window):
    known = np.where(np.arange(N) % 37 < 6, rng.choice([0, 1j, -0.5], N), np.nan)
    link = draw(rng, N, noise_var=rng.uniform(0.05, 0.4, N), known=known)
    assert_same_as_full_lanes(link, known, survivors=survivors, window=window)


@pytest.mark.parametrize("guard", [False, True])
def test_a_frame_alone_equals_itself_in_a_full_batch(rng, guard):
    for n in range(20, 330, 7):
        link = draw(rng, n, length=5, snr_db=5, guard=guard)
        batch = link.equalize(samples=np.tile(link.samples, (16, 1)), output=OUTPUTS)
        assert_identical(link.equalize(output=OUTPUTS), tuple(array[0] for array in batch))
