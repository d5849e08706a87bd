import csv
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxstress import InputError
from jaxstress.storage.atomic import write_whole
from jaxstress.storage.text_files import read_table, write_table


def test_text_stays_text_and_missing_values_are_empty(tmp_path):
    frame = pd.DataFrame({"subject": ["=1+1", "<b>,"], "@x": [-1.5, np.nan]})
    write_table(frame, tmp_path / "table.csv")
    rows = list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))
    assert rows == [["subject", "'@x"], ["'=1+1", "-1.5"], ["<b>,", ""]]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "results.json"
    path.write_text("old")
    full = mock.patch("os.fsync", side_effect=OSError(28, "No space left on device"))
    with pytest.raises(InputError, match=r"results\.json.*No space"), full:
        write_whole(path, b"new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@given(st.lists(st.text("'=+-@\t\r\n\", 07NAé"), min_size=1))
@example(["007", "NA", "=1+1", "'quoted", "", "\ra\rb"])
def test_reading_restores_any_text(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    write_table(pd.DataFrame({"=name": texts, "number": -1.5}), path)
    assert read_table(path).to_dict("list") == {"=name": texts, "number": ["-1.5"] * len(texts)}


@pytest.mark.parametrize("content", [b"", b"a,a\n", b"a,b\n1\n", b'a,b\n1,"2', b"\xff\xfe"])
def test_a_damaged_table_is_refused(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(InputError, match=r"table\.csv"):
        read_table(tmp_path / "table.csv")
