"""The commands `dfbe receive` and `dfbe transmit`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dfbe import io
from dfbe._cli import main
from dfbe.io import transmit_file

EXAMPLES = Path(__file__).parent.parent / "examples"
SIMPLE = ["--frame", str(EXAMPLES / "simple.toml")]
DFBE = [sys.executable, "-m", "dfbe"]


@pytest.fixture
def dfbe(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its status and the lines that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *(text.splitlines() for text in capsys.readouterr())

    return run


def bits_of(lines):
    return [json.loads(line)["bits"] for line in lines]


@pytest.mark.parametrize(
    ("name", "frame", "carrier"),
    [
        ("hfdl_a.wav", "hfdl", 1440),
        ("hfdl_c.iqw", "hfdl", 0),
        ("stanag4285.wav", "stanag4285", 1800),
    ],
)
def test_off_air_recordings(dfbe, recordings, name, frame, carrier):
    frame = EXAMPLES / f"{frame}.toml"
    status, lines, _ = dfbe(
        "receive", recordings / name, "--frame", frame, "--carrier", carrier, "--json"
    )
    with np.load((recordings / name).with_suffix(".npz")) as truth:
        data = np.atleast_2d(truth["symbols"] / truth["scrambler"])[:, np.isnan(truth["known"])]
        indices = np.abs(data[..., None] - truth["points"]).argmin(axis=2)
        width = len(truth["points"]).bit_length() - 1
    expected = "".join(f"{index:0{width}b}" for index in indices.ravel())
    # STANAG opens within the sync symbols of one more frame, whose bits are not on record.
    received = "".join(bits_of(line for line in lines if json.loads(line)["time"] > 0))
    assert status == 0
    assert sum(a != b for a, b in zip(received, expected, strict=True)) <= 2


def test_transmit_passes_on_the_radios_faults(dfbe):
    faults = "--linewidth 2 --dc -3 --tone -1.2k:-10 --tone 500:1 --iq-gain -1 --iq-phase 5"
    assert dfbe("transmit", "x.npy", *SIMPLE, *faults.split(), "--iq-skew", "0.2")[0] == 0
    options = {"linewidth_hz": 2, "dc_db": -3, "tones": [(-1200, -10), (500, 1)]}
    transmit_file("y.npy", SIMPLE[1], **options, iq_gain_db=-1, iq_phase_deg=5, iq_skew=0.2, rng=0)
    np.testing.assert_array_equal(np.load("x.npy"), np.load("y.npy"))
    status, _, (error,) = dfbe("transmit", "z.npy", *SIMPLE, "--tone", "500")
    assert status == 2
    assert "needs HZ:DB" in error


def test_a_newcomers_round_trip(dfbe):
    _, sent, notes = dfbe("transmit", "x.wav", *SIMPLE, "--offset", "12", "--carrier", "1.8k")
    assert notes == ["dfbe: wrote x.wav at a sample rate of 19200 Hz"]
    status, lines, notes = dfbe(
        "receive", "x.wav", *SIMPLE, "--carrier", "1800 Hz", "-o", "x.npz", "--plot", "x.png"
    )
    assert (status, notes) == (0, [])
    assert [line.split()[-1] for line in lines] == [line.split()[-1] for line in sent]
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    with np.load("x.npz") as saved:
        assert ["".join(map(str, row)) for row in saved["bits"]] == [x.split()[-1] for x in sent]
        for line, time in zip(lines, saved["time"], strict=True):
            assert float(line.split()[0]) == pytest.approx(time, abs=1e-6)
            assert float(line.split()[6]) == pytest.approx(12, abs=1)


def test_through_a_pipe():
    raw = ["-", *SIMPLE, "--format", "ci16", "--rate", "48k", "--json"]
    sent = subprocess.run([*DFBE, "transmit", *raw], capture_output=True, check=True)
    got = subprocess.run(
        [*DFBE, "receive", *raw], input=sent.stdout, capture_output=True, check=True
    )
    assert bits_of(got.stdout.splitlines()) == bits_of(sent.stderr.splitlines()[:3])
    assert "locked" not in json.loads(sent.stderr.splitlines()[0])
    assert list(json.loads(got.stdout.splitlines()[0])) == [
        *("format_version", "time", "snr_db", "offset_hz", "bits", "locked")
    ]


def test_finding_nothing_is_explained(dfbe):
    dfbe("transmit", "x.wav", *SIMPLE, "--carrier", "1800")
    status, lines, [note] = dfbe("receive", "x.wav", *SIMPLE)
    assert (status, lines) == (1, [])
    assert "--carrier" in note

    hfdl = ["--frame", EXAMPLES / "hfdl.toml"]
    status, lines, notes = dfbe("receive", "x.wav", *hfdl, "--plot", "x.png", "-o", "x.npz")
    assert (status, lines) == (0, [])
    assert notes[0].startswith("dfbe: no burst found")
    for cause in "real audio", "--carrier", "--rate", "swapped":
        assert cause in " ".join(notes)
    assert not Path("x.png").exists()
    with np.load("x.npz") as saved:
        assert len(saved["bits"]) == 0


@pytest.mark.parametrize(("reach", "offset"), [(24, 45), (24, 50), (24, 80), (120, 145)])
def test_a_signal_outside_the_search_is_not_misread_in_silence(dfbe, reach, offset):
    """It may be read rightly, or be missed, or be marked as not locked."""
    _, sent, _ = dfbe("transmit", "x.wav", *SIMPLE, "--json", "--offset", offset)
    _, lines, notes = dfbe("receive", "x.wav", *SIMPLE, "--json", "--max-offset", reach)
    wrong = [burst for burst in map(json.loads, lines) if burst["bits"] not in bits_of(sent)]
    assert [burst["time"] for burst in wrong if burst["locked"]] == []
    if wrong or not lines:
        assert "--max-offset" in " ".join(notes)


class TestLock:
    RECEIVE = ("receive", "x.npy", *SIMPLE, "--rate", 19200)

    def interrupt(self, dfbe, rng, symbol):
        """Write three frames, of which the second is noise from `symbol` of its 887 on."""
        _, sent, _ = dfbe("transmit", "x.npy", *SIMPLE, "--rate", 19200, "--json")
        samples = np.load("x.npy")
        start = round(19200 * json.loads(sent[1])["time"])
        lost = samples[start + 8 * symbol : start + 8 * 900]
        lost[:] = rng.normal(0, lost.std() / 2**0.5, (len(lost), 2)) @ [1, 1j]
        np.save("x.npy", samples)
        return bits_of(sent)

    @pytest.mark.parametrize("symbol", [250, 450, 650])
    def test_a_signal_that_gives_way_to_noise_is_not_locked(self, dfbe, rng, symbol):
        sent = self.interrupt(dfbe, rng, symbol)
        _, lines, _ = dfbe(*self.RECEIVE, "--json")
        assert [a == b for a, b in zip(bits_of(lines), sent, strict=True)] == [True, False, True]
        assert [json.loads(line)["locked"] for line in lines] == [True, False, True]

    def test_the_line_the_warning_and_the_file_say_so(self, dfbe, rng):
        sent = self.interrupt(dfbe, rng, 250)
        status, lines, notes = dfbe(*self.RECEIVE, "-o", "x.npz")
        assert status == 0
        assert ["NOT LOCKED" in line for line in lines] == [False, True, False]
        assert lines[1].split()[-1][:100] == sent[1][:100]
        assert notes[0].startswith(
            "dfbe: warning: 1 of 3 bursts cannot be relied on (1 not locked)"
        )
        assert float(notes[0].split("first at ")[1].split()[0]) == pytest.approx(
            float(lines[1].split()[0]), abs=1e-5
        )
        assert all(note.startswith("  - ") for note in notes[1:])
        assert "stops" in notes[1]
        with np.load("x.npz") as saved:
            assert saved["locked"].dtype == bool
            assert saved["locked"].tolist() == [True, False, True]

    def test_a_weak_signal_gets_the_same_one_warning(self, dfbe):
        dfbe("transmit", "x.npy", *SIMPLE, "--rate", 19200, "--snr", 3)
        _, _, notes = dfbe(*self.RECEIVE)
        [warning] = (note for note in notes if note.startswith("dfbe: "))
        assert "3 of 3 bursts cannot be relied on" in warning

    def test_ctrl_c_does_not_cost_the_warning(self, dfbe, rng, monkeypatch):
        receive_file = io.receive_file

        def interrupted(*arguments, **options):
            yield from receive_file(*arguments, **options)
            raise KeyboardInterrupt

        self.interrupt(dfbe, rng, 250)
        monkeypatch.setattr(io, "receive_file", interrupted)
        status, _, notes = dfbe(*self.RECEIVE)
        assert status == 130
        assert "1 not locked" in notes[0]


def test_a_truncated_file_gives_its_whole_frames_and_warnings(dfbe):
    _, sent, _ = dfbe("transmit", "x.wav", *SIMPLE, "--json", "--gap", "0")
    data = Path("x.wav").read_bytes()
    Path("x.wav").write_bytes(data[: len(data) * 5 // 6 + 1])
    status, lines, notes = dfbe("receive", "x.wav", *SIMPLE, "--json")
    assert (status, bits_of(lines)) == (0, bits_of(sent)[:2])
    assert all(note.startswith("dfbe: warning: ") for note in notes)
    assert "ends inside the frame" in notes[-1]

    Path("x.wav").write_bytes(data[: len(data) // 4])
    status, lines, notes = dfbe("receive", "x.wav", *SIMPLE)
    assert (status, lines, notes[-1]) == (0, [], "dfbe: no burst in x.wav is whole")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["missing.wav"], 1, "missing.wav"),
        (["empty.wav"], 1, "empty"),
        (["x.bin"], 1, "format"),
        (["x.bin", "--format", "cf99", "--rate", "9600"], 1, "cf99"),
        (["x.bin", "--format", "ci16"], 1, "--rate"),
        (["x.wav", "--carrier", "8.9M"], 1, "radio's frequency"),
        (["x.wav", "--rate", "fast"], 2, "needs hertz"),
        (["x.wav", "--plot", "x.txt"], 1, "--plot must end in"),
        (["x.wav", "--plot", "nowhere/x.png"], 1, "cannot write in nowhere"),
        (["x.wav", "--frame", "x.wav"], 1, "x.wav"),
    ],
)
def test_errors_are_one_line_and_leave_no_output(dfbe, rng, arguments, status, message):
    dfbe("transmit", "x.wav", *SIMPLE, "--frames", "1")
    Path("empty.wav").touch()
    Path("x.bin").write_bytes(rng.bytes(4000))
    result, lines, [note] = dfbe("receive", *SIMPLE, "-o", "out.npz", *arguments)
    assert (result, lines) == (status, [])
    assert note.startswith("dfbe: error: ")
    assert message in note
    assert sorted(os.listdir()) == ["empty.wav", "x.bin", "x.wav"]


def test_ctrl_c_keeps_the_bursts_so_far(dfbe, monkeypatch):
    receive_file = io.receive_file

    def interrupted(*arguments, **options):
        yield next(receive_file(*arguments, **options))
        raise KeyboardInterrupt

    dfbe("transmit", "x.wav", *SIMPLE)
    monkeypatch.setattr(io, "receive_file", interrupted)
    status, lines, _ = dfbe("receive", "x.wav", *SIMPLE, "-o", "x.npz")
    with np.load("x.npz") as saved:
        assert (status, len(lines), len(saved["bits"])) == (130, 1, 1)


@pytest.mark.skipif(os.name != "posix", reason="needs pipes and a terminal")
class TestStreams:
    def test_a_closed_pipe_is_quiet_and_costs_no_file(self, dfbe):
        dfbe("transmit", "x.wav", *SIMPLE)
        reader, writer = os.pipe()
        os.close(reader)
        command = [*DFBE, "receive", "x.wav", *SIMPLE, "-o", "x.npz"]
        result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
        os.close(writer)
        with np.load("x.npz") as saved:
            assert (result.returncode, result.stderr, len(saved["bits"])) == (1, b"", 3)

    def test_a_terminal_gets_a_bar_and_lines_that_fit(self, dfbe):
        import pty
        import termios

        dfbe("transmit", "x.wav", *SIMPLE)
        screen, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (24, 100))
        command, environment = [*DFBE, "receive", "x.wav", *SIMPLE], os.environ | {"COLUMNS": "100"}
        subprocess.run(command, stdout=terminal, stderr=terminal, env=environment, check=True)
        os.set_blocking(screen, False)
        shown = os.read(screen, 1 << 16).decode()
        os.close(screen)
        os.close(terminal)
        assert "%|" in shown
        assert [len(line) for line in shown.splitlines() if "SNR" in line] == [99] * 3
