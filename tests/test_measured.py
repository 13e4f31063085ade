"""Measured links: optical access, radio over fibre, and ultrasound through a bone phantom."""

import numpy as np
import pytest
from trained_links import run, wrong

import dfbe

CUT_OFF = 64  # the recordings end inside the signal, so their last symbols are not counted


@pytest.fixture(params=["pon_1", "pon_6", "radio_over_fibre", "ultrasound_0"])
def link(request, recordings):
    with np.load(recordings / "measured" / f"{request.param}.npz") as file:
        return dict(file)


def assert_within_limit(decided, link):
    sent = link["points"][link["data"][:-CUT_OFF]]
    assert len(sent) > 18_000
    assert np.count_nonzero(wrong(decided[: len(sent)], sent)) <= link["limit"]


@pytest.mark.parametrize("told", [True, False], ids=["told the length", "defaults"])
def test_as_a_stream(link, told):
    equalizer = dfbe.Equalizer(
        link["points"],
        training=link["training"],
        channel_length=int(link["channel_length"]) if told else None,
        sps=int(link["sps"]),
    )
    assert_within_limit(run(equalizer, link["samples"])[len(link["training"]) :], link)


def test_as_a_burst(link):
    count = len(link["data"]) - CUT_OFF // 2
    frame = dfbe.Frame.with_preamble(link["training"], count, link["points"])
    burst = dfbe.Receiver(frame, sps=int(link["sps"])).demodulate(link["samples"])
    assert_within_limit(burst.symbols, link)
    assert burst.locked
