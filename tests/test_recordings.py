"""Off-air HFDL bursts, equalized with the taps that come with them."""

import numpy as np
import pytest

import dfbe


@pytest.fixture(params=["hfdl_a", "hfdl_c"])
def burst(request, recordings):
    with np.load(recordings / f"{request.param}.npz") as file:
        return dict(file)


def data_errors(burst, block_size, **options):
    samples, taps = burst["aligned"], burst["taps"]
    equalizer = dfbe.Equalizer(
        "bpsk", channel_length=taps.shape[1], noise_var=burst["noise_var"], **options
    )
    parts = [
        equalizer.process(samples[i : i + block_size], taps=taps[i : i + block_size])
        for i in range(0, len(samples), block_size)
    ]
    symbols = np.concatenate([*parts, equalizer.flush(guard=True)])
    wrong = np.abs(symbols - burst["symbols"]) > 1
    return np.count_nonzero(wrong[np.isnan(burst["known"])])


@pytest.mark.parametrize("block_size", [45, 1024])
def test_beam_makes_at_most_one_error(burst, block_size, dtype):
    assert data_errors(burst, block_size, dtype=dtype) <= 1


def test_aml_makes_at_most_four_errors(burst, dtype):
    assert data_errors(burst, 256, method="aml", dtype=dtype) <= 4
