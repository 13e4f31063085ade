"""The `dfbe` command and the example script."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from links import draw

import dfbe
from dfbe._cli import main

EXAMPLE = Path(__file__).parents[1] / "examples" / "equalize_recording.py"


def run(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def read_table(text):
    """Map each equalizer to its numbers: bit errors, BER and perhaps Msym/s."""
    rows = [line.replace(",", "").split() for line in text.split("Msym/s\n")[1].splitlines()]
    return {name: [float(cell) for cell in cells] for name, *cells in rows}


def demo(capsys, options):
    assert main(["demo", *options.split()]) == 0
    return capsys.readouterr().out


class TestCommand:
    def test_demo(self, capsys):
        text = demo(capsys, "--symbols 2e5")
        assert f"instruction set: {dfbe.get_config()['isa']}" in text
        table = read_table(text)
        assert [len(numbers) for numbers in table.values()] == [2, 3, 3]
        assert table["none"][1] > 0.2
        assert table["beam"][1] < table["aml"][1] < 5e-3
        for errors, rate, *_ in table.values():
            assert rate == pytest.approx(errors / 400_000, rel=0.01)

    def test_demo_on_a_flat_channel_has_the_textbook_error_rate(self, capsys):
        options = "--constellation bpsk --channel-length 1 --snr 10 --doppler 0.05 --symbols 1e5"
        for _, rate, *_ in read_table(demo(capsys, options)).values():
            assert rate == pytest.approx((1 - np.sqrt(10 / 11)) / 2, rel=0.15)

    def test_demo_depends_only_on_its_seed(self, capsys):
        tables = (read_table(demo(capsys, f"--symbols 5000 --snr 5 --seed {s}")) for s in (1, 1, 2))
        first, again, other = ([row[0] for row in table.values()] for table in tables)
        assert first == again != other

    def test_demo_of_one_symbol(self, capsys):
        assert list(read_table(demo(capsys, "--symbols 1"))) == ["none", "aml", "beam"]

    @pytest.mark.parametrize(
        ("line", "status", "word"),
        [
            ("", 2, "COMMAND"),
            ("dance", 2, "demo"),
            ("demo --loud", 2, "--loud"),
            ("demo --symbols 0", 2, "--symbols"),
            ("demo --symbols 1.5", 2, "--symbols"),
            ("demo --symbols inf", 2, "--symbols"),
            ("demo --seed -1", 2, "--seed"),
            ("demo --snr high", 2, "--snr"),
            ("demo --snr nan", 1, "snr"),
            ("demo --doppler 2", 1, "doppler"),
            ("demo --constellation 17qam", 1, "qpsk"),
            ("demo --channel-length 1e9", 1, "256"),
        ],
    )
    def test_error_is_one_line(self, capsys, line, status, word):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        (message,) = err.splitlines()
        assert message.startswith("dfbe: error: ")
        assert word in message
        assert not out

    @pytest.mark.parametrize(("line", "word"), [("--help", "demo"), ("demo --help", "--snr")])
    def test_help(self, capsys, line, word):
        assert main(line.split()) == 0
        assert word in capsys.readouterr().out

    def test_version(self, capsys):
        assert main(["--version"]) == 0
        assert capsys.readouterr().out == f"dfbe {dfbe.get_config()['version']}\n"

    def test_module_passes_the_exit_status_on(self):
        assert run("-m", "dfbe", "demo", "--doppler", "2").returncode == 1


class TestExample:
    @pytest.fixture
    def arrays(self, rng):
        """QPSK data scrambled onto 8-PSK, after 100 known symbols."""
        points = np.array([1, 1j, -1j, -1])
        scrambler = np.exp(0.25j * np.pi * rng.integers(8, size=1500))
        symbols = scrambler * rng.choice(points, 1500)
        link = draw(rng, 1500, snr_db=40, guard=True, known=symbols)
        return {
            "aligned": link.samples,
            "taps": link.taps,
            "noise_var": link.noise_var,
            "symbols": symbols,
            "known": np.where(np.arange(1500) < 100, symbols, np.nan),
            "points": points,
            "scrambler": scrambler,
        }

    def test_scrambled_burst(self, tmp_path, arrays):
        np.savez(tmp_path / "burst.npz", **arrays)
        child = run(EXAMPLE, tmp_path / "burst.npz")
        assert "2,800 data bits" in child.stdout, child.stderr
        table = read_table(child.stdout)
        assert table["beam"][0] == 0 < table["none"][0]

    def test_off_air_burst(self, recordings):
        table = read_table(run(EXAMPLE, recordings / "hfdl_a.npz").stdout)
        assert table["beam"][0] <= 1
        assert table["aml"][0] <= 4 < table["none"][0]

    @pytest.mark.parametrize(
        ("taps", "words"),
        [(None, "no 'taps'"), (np.ones((4, 3)), "shape"), (np.array([{}]), "allow_pickle")],
        ids=["no-taps", "wrong-shape", "pickled"],
    )
    def test_unusable_archive(self, tmp_path, arrays, taps, words):
        arrays["taps"] = taps
        np.savez(tmp_path / "burst.npz", **{k: v for k, v in arrays.items() if v is not None})
        child = run(EXAMPLE, tmp_path / "burst.npz")
        (message,) = child.stderr.splitlines()
        assert child.returncode == 1
        assert words in message

    def test_file_of_another_kind(self):
        child = run(EXAMPLE, EXAMPLE)
        assert (child.returncode, child.stderr) == (1, f"{EXAMPLE}: not an .npz archive\n")
