import pickle
import re
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxstress import InputError, read_study
from jaxstress.data import read, readers
from tests.data.builders import e4_tree, under, write, zipped
from tests.data.builders_pickles import mused_content

RING = np.sin(np.arange(640, dtype="<f4")).tobytes()


@pytest.fixture
def documented(tmp_path, monkeypatch):
    """What the example of a reader in the docs defines."""
    page = (Path(__file__).parents[2] / "docs/guide/data.md").read_text()
    code = re.search(r"## Adding a format.*?```python\n(.*?)```", page, re.S)[1]
    monkeypatch.chdir(write(tmp_path, {"rings.zip": zipped({"p1.ring": RING})}))
    exec(code, defined := {})
    return SimpleNamespace(**defined)


def test_a_reader_of_one_s_own_is_given_as_an_object(documented):
    (recording,) = documented.study
    assert (recording.subject, recording.duration_s) == ("p1", 10)


def test_one_line_builds_a_reader_in(documented, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxstress.data.devices.ring", documented)
    monkeypatch.setitem(readers.READERS.built_in, "ring", "data.devices.ring:READER")
    # The table's reader would take this file too, and stands earlier in the table.
    write(tmp_path, {"p2.ring": "0.5\n" * 64, "study.csv": "subject,recording\np,p2.ring"})
    for path in ("rings.zip", "p2.ring", "study.csv"):
        assert [list(each.signals) for each in read_study(path)] == [["bvp"]]


def test_ranks_decide_and_not_the_order_of_the_table(tmp_path, monkeypatch):
    backwards = dict(reversed(readers.READERS.built_in.items()))
    monkeypatch.setattr(read, "READERS", replace(readers.READERS, built_in=backwards))
    write(tmp_path, {"S2.pkl": pickle.dumps(mused_content(1))} | under("e4", e4_tree()))
    assert read_study(tmp_path / "S2.pkl").name == "MUSED"
    assert [list(each.signals) for each in read_study(tmp_path / "e4/EDA.csv")] == [["wrist_eda"]]


def test_a_named_reader_overrides_the_guess(tmp_path):
    file = write(tmp_path, {"EDA.csv": "gsr\n1\n2\n"}) / "EDA.csv"
    with pytest.raises(InputError, match="named like an Empatica E4 file"):
        list(read_study(file))
    (recording,) = read_study(file, reader="table", rate_hz=4)
    assert recording.signals["eda"].values.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("reader", "message"),
    [("wesda", "Did you mean wesad"), ("mused", "Give one of: MUSED.$"), (len, "is no reader")],
)
def test_a_reader_that_does_not_fit_is_refused(tmp_path, reader, message):
    with pytest.raises(InputError, match=message):
        read_study(write(tmp_path, e4_tree()), reader=reader)
