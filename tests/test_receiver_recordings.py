"""Real HF signals, from samples to bits with default settings."""

import numpy as np
import pytest

import dfbe
from dfbe import channel


def load(recordings, name):
    with np.load(recordings / f"{name}.npz") as file:
        recording = dict(file)
    return recording, dfbe.Frame(recording["known"], recording["points"], recording["scrambler"])


def errors(burst, frame, sent):
    data = np.isnan(frame.known)
    return np.count_nonzero(np.abs(burst.symbols * frame.scrambler[data] - sent[data]) > 0.5)


@pytest.mark.parametrize("sps", [1, 2])
@pytest.mark.parametrize("name", ["hfdl_a", "hfdl_c"])
def test_hfdl_gives_one_burst_with_at_most_one_error(recordings, name, sps):
    recording, frame = load(recordings, name)
    [burst] = dfbe.receive(recording[f"samples_{sps}sps"], frame, sps=sps)
    assert abs(burst.start / sps - 32) <= 3
    assert errors(burst, frame, recording["symbols"]) <= 1


def test_hfdl_with_noise_added(recordings, rng):
    total, draws = 0, 10
    for name in ("hfdl_a", "hfdl_c"):
        recording, frame = load(recordings, name)
        receiver = dfbe.Receiver(frame)
        for _ in range(draws):
            samples = channel.add_noise(recording["samples_1sps"], -10 * np.log10(0.3), rng=rng)
            [burst] = receiver.process(samples) + receiver.flush()
            total += errors(burst, frame, recording["symbols"])
    # Over many draws the two frames make 93 together, which ten draws know to about 4.
    assert total / draws <= 108


def test_stanag_4285_gives_all_92_frames_and_reports_the_93rd(recordings):
    recording, frame = load(recordings, "stanag4285")
    with pytest.warns(dfbe.TruncatedFrameWarning) as caught:
        bursts = dfbe.receive(recording["samples_2sps"], frame, sps=2)
    starts = [burst.start for burst in bursts] + [warning.message.start for warning in caught]
    assert starts == pytest.approx(512 * np.arange(93), abs=3)
    pairs = zip(bursts, recording["symbols"], strict=True)
    assert sum(errors(burst, frame, sent) for burst, sent in pairs) == 0
