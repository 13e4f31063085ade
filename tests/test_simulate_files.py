"""The files of dfbe.simulate: round trips, earlier versions, and what spreadsheets do to them."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from dfbe import channel, simulate

DATA = Path(__file__).parent / "data"
CSV = (DATA / "results-v1.csv").read_text("utf-8")
JSON = (DATA / "results-v1.json").read_text("utf-8")


@pytest.fixture(scope="module")
def results():
    link = simulate.Link(
        [1, 1j, -1j, -1],
        profile=channel.Profile("hf-mid-moderate", 2400),
        known=[1j] * 4 + [np.nan] * 20,
    )
    methods = {'µ, "a"; b': {"method": "aml", "window": np.int64(4), "dtype": np.complex128}}
    return simulate.error_rates(link, methods, [-1.5, 60], max_symbols=2000, rng=np.int64(3))


@pytest.mark.parametrize("complete", [True, False])
def test_round_trips(tmp_path, results, complete):
    results = dataclasses.replace(results, complete=complete)
    results.save(tmp_path / "a.json")
    results.save(str(tmp_path / "a.CSV"))
    assert simulate.load(tmp_path / "a.json") == results
    assert simulate.load(tmp_path / "a.CSV") == dataclasses.replace(results, settings={})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.CSV", "a.json"]


@pytest.mark.parametrize("name", ["results-v1.csv", "results-v1.json"])
def test_version_1_opens(name):
    results = simulate.load(DATA / name)
    rows = list(csv.DictReader(CSV.splitlines()))
    assert results.complete
    assert len(results.points) == len(rows) == 4
    for point, row in zip(results.points, rows, strict=True):
        assert all(str(value) == row[key] for key, value in dataclasses.asdict(point).items())
    snr, ser, low, high = results.curves("ser")["beam"]
    assert snr.tolist() == [2.5, 12]
    assert ser.tolist() == [int(row["symbol_errors"]) / int(row["symbols"]) for row in rows[1::2]]
    assert np.all((low < ser) & (ser < high))


@pytest.mark.parametrize("name", ["results-v1.csv", "results-v1.json"])
def test_version_1_is_what_is_written(tmp_path, name):
    simulate.load(DATA / name).save(tmp_path / name)
    assert (tmp_path / name).read_text("utf-8") == (DATA / name).read_text("utf-8")


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").encode(),
        CSV.replace("\n", "\r").encode(),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace(",", ";").replace(".", ",").encode(),
        ("My run\n\n" + CSV.replace("\n", ",\n") + ",,,\n").encode(),
    ],
    ids=["bom", "crlf", "cr", "utf16-tabs", "semicolons", "title-and-blanks"],
)
def test_csv_saved_again(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    assert simulate.load(tmp_path / "a.csv") == simulate.load(DATA / "results-v1.csv")


def with_cell(column, value):
    rows = [line.split(",") for line in CSV.splitlines()]
    rows[2][rows[0].index(column)] = value
    return "\n".join(map(",".join, rows))


def with_member(name, value):
    return json.dumps({**json.loads(JSON), name: value})


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "", "not a file of dfbe results"),
        ("a.csv", CSV.replace("beam", "b\xe9am"), "UTF-8"),
        ("a.csv", CSV[:-30], "line 5"),
        ("a.csv", CSV + CSV.splitlines()[1], "twice"),
        ("a.csv", CSV.replace("ser_low", "other"), "ser_low is missing"),
        ("a.csv", with_cell("format_version", "2"), "line 3.*upgrade"),
        ("a.csv", with_cell("bits", "1.23E+07"), "line 3: bits.*plain digits"),
        ("a.csv", with_cell("frames", "1.000"), "frames.*plain digits"),
        ("a.csv", with_cell("ber", "0.00"), "rounded"),
        ("a.csv", with_cell("ber_high", "0"), "ber_high"),
        ("a.csv", with_cell("snr_db", "2,5"), "17 values"),
        ("a.csv", with_cell("snr_db", "nan"), "snr_db"),
        ("a.json", JSON[:-30], "not valid JSON"),
        ("a.json", "[]", "not a file of dfbe results"),
        ("a.json", with_member("format_version", 2), "upgrade"),
        ("a.json", with_member("points", None), "points"),
        ("a.json", with_member("points", [3]), r"points\[0\]"),
        ("a.txt", CSV, "must end in"),
    ],
    ids=lambda value: value[:12],
)
def test_damaged_file(tmp_path, name, text, words):
    (tmp_path / name).write_bytes(text.encode("latin-1"))
    with pytest.raises(ValueError, match=words) as caught:
        simulate.load(tmp_path / name)
    assert name in str(caught.value)


def test_failed_save_leaves_the_old_file(tmp_path, results, monkeypatch):
    def full_disk(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match=r"a\.csv"):
        results.save(tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
