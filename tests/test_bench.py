"""The benchmark's baseline and reporting. Nothing here is timed."""

from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(autouse=True)
def importable(monkeypatch: pytest.MonkeyPatch) -> None:
    if not (ROOT / "bench").is_dir():
        pytest.skip("the benchmarks are not beside the tests")
    monkeypatch.syspath_prepend(ROOT)
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "1")  # importing bench sets these; this undoes it afterwards


def test_baseline_is_the_dense_lmmse() -> None:
    from bench import baseline, harness

    n, length = 60, 5
    link = harness.draw_link(n, length=length, doppler=0.01)
    matrix = np.zeros((n, n + length - 1), complex)
    for i in range(n):
        matrix[i, i : i + length] = link.taps[i, ::-1]
    covariance = matrix @ matrix.conj().T + link.noise_var * np.eye(n)
    dense = matrix.conj().T @ np.linalg.solve(covariance, link.samples)
    banded = baseline.lmmse(link.samples, link.taps, link.noise_var)
    np.testing.assert_allclose(banded, dense[length - 1 :], atol=1e-4)


def test_missing_peers_are_reported(monkeypatch: pytest.MonkeyPatch, tmp_path: Path) -> None:
    from bench import comparison, harness, informed, targets, training

    monkeypatch.setenv("GNURADIO_PYTHON", str(tmp_path / "python"))
    monkeypatch.setenv("CC", str(tmp_path / "cc"))
    link = harness.draw_link(harness.BLOCK_SIZE, taps=harness.fixed_taps())
    group = training.speed_rows(link, training.FIXED, training.tune(streams=1))
    del group[training.OURS]
    group[comparison.LINEAR] = informed.frozen_linear(link)
    group[comparison.VITERBI] = informed.viterbi(link, harness.BLOCK_SIZE)
    results = comparison.Results.measure({comparison.FIXED: group}, rounds=1)
    assert dict(results.tables())[comparison.FIXED].count("missing: ") == 4
    speed = results.speed(comparison.FIXED, comparison.LINEAR)
    assert targets.line("case", "peer", 1.0, speed, 3)[-1] == "missing"


def test_gnu_radio_is_timed_in_two_processes_on_the_same_case(monkeypatch) -> None:
    from bench import harness, peers

    heard = []

    class Worker:
        def __init__(self, file):
            heard.append(commands := [])
            self.ask = commands.append

    monkeypatch.setattr(peers, "_Worker", Worker)
    link = harness.draw_link(100)
    peer = peers.GnuRadio("viterbi", link)
    peer.load(link)
    for _ in range(4):
        list(peer.run())
    assert heard == [["load", "time", "time"]] * 2


def test_writing_a_section_leaves_the_prose() -> None:
    from bench import page

    text = "before\n<!-- a -->\nold\n<!-- /a -->\nafter\n"
    assert page.replace_section(text, "a", "new") == text.replace("old", "new")
    with pytest.raises(ValueError, match="lacks"):
        page.replace_section(text, "b", "new")
