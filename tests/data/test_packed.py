"""Text inside a gzip or a workbook."""

import gzip
from datetime import datetime, timedelta

import pytest
from numpy.testing import assert_allclose

from jaxstress import InputError, InputWarning, read_study
from jaxstress.data.devices import tables
from jaxstress.data.formats import files
from tests.data.builders import e4_samples, e4_tree, write, zipped
from tests.data.builders_binary import workbook

TABLE = b"time,eda\n0,1\n0.25,2\n0.5,3\n"


@pytest.mark.parametrize(
    "content",
    [gzip.compress(TABLE), gzip.compress(TABLE[:-6]) + gzip.compress(TABLE[-6:]), TABLE],
    ids=["plain", "appended", "unpacked by a browser"],
)
def test_a_gzip_is_the_file_inside_it(tmp_path, content):
    (recording,) = read_study(write(tmp_path, {"p1.csv.GZ": content}) / "p1.csv.GZ")
    assert (recording.subject, recording.signals["eda"].values.tolist()) == ("p1", [[1], [2], [3]])


def test_a_device_s_files_may_be_gzipped_also_in_a_zip(tmp_path):
    tree = {f"{name}.gz": gzip.compress(text.encode()) for name, text in e4_tree().items()}
    write(tmp_path, {"p.zip": zipped(tree | {"BVP.csv": e4_tree()["BVP.csv"]})})
    (recording,) = read_study(tmp_path / "p.zip")
    assert_allclose(recording.signals["wrist_eda"].values, e4_samples("EDA"))


def test_a_gzip_that_is_cut_or_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "ANY_RATIO_BYTES", 100_000)
    cases = {
        "cut short": gzip.compress(TABLE)[:-9],
        "over the limit": gzip.compress(b"1\n" * 10**6),
    }
    for message, content in cases.items():
        with pytest.raises(InputError, match=rf"a\.csv\.gz.*{message}"):
            list(read_study(write(tmp_path, {"a.csv.gz": content}) / "a.csv.gz"))


def test_sheets_with_other_sensors_are_joined_by_their_clocks(tmp_path):
    pytest.importorskip("openpyxl")
    start = datetime(2024, 5, 1, 10)
    skin = [["Session 4"], [], ["Time", "GSR", "note"], [None, "kOhm"]]
    skin += [[start + timedelta(seconds=n / 4), 500, "a\nb" if n else None] for n in range(20)]
    warmth = [["time", "skt"], *([start + timedelta(seconds=n), "33,5"] for n in (2, 3, 4))]
    content = workbook(About=[["Age", 30]], Skin=skin, Warmth=warmth, Empty=[])
    with pytest.warns(InputWarning, match="About.*left out"):
        (recording,) = read_study(write(tmp_path, {"p1.XLSX": content}) / "p1.XLSX")
    eda, temp = recording.signals["eda"], recording.signals["temp"]
    assert (recording.subject, recording.started) == ("p1", start)
    assert (eda.rate_hz, eda.values[0, 0], temp.start_s, temp.values[0, 0]) == (4, 2, 2, 33.5)


def test_workbooks_that_are_not_one_recording_say_why(tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")
    monkeypatch.setattr(tables, "MAX_CELLS", 100)
    rows = [["time", "eda"], [0, 1], [0.5, 2]]
    cases = {
        "a.xlsx: the sheets P1, P2 repeat a sensor": workbook(P1=rows, P2=rows),
        "b.xlsx: is over the limit of 100 cells": workbook(P1=rows * 20),
        "c.xlsx: is not a valid workbook": workbook(P1=rows)[:500],
        "d.xls: is in Excel's old format": b"\xd0\xcf\x11\xe0\0",
    }
    for message, content in cases.items():
        name = message.partition(":")[0]
        with pytest.raises(InputError, match=message):
            list(read_study(write(tmp_path, {name: content}) / name))
