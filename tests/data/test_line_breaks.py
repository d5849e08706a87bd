"""Cells that hold a line break, as Excel's Alt+Enter and Python's csv module write them."""

import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import InputError, Stretch, read_study
from jaxstress.data.formats.text import Delimited
from jaxstress.data.read import read_questionnaire
from tests.data.builders import write

pytestmark = pytest.mark.filterwarnings("ignore:.*(exclusions|left out)")

NOTE = 'came late,\n\n# said "sorry"\nthen\nsat\ndown'
SIGNAL = "time,eda\n" + "".join(f"{row / 4},1\n" for row in range(40))


def written(rows, separator=",", line_end="\r\n"):
    csv.writer(content := io.StringIO(), delimiter=separator, lineterminator=line_end).writerows(
        rows
    )
    return content.getvalue()


@given(
    st.lists(st.lists(st.text('ab ,;"\n#').map("x{}y".format), min_size=1), max_size=5),
    st.sampled_from(",;\t"),
)
def test_rows_are_those_that_were_written(rows, separator):
    content = written(rows, separator, "\n")
    read = list(Delimited(Path(), content.encode(), separator).rows())
    assert [row.cells for row in read] == rows
    assert [row.line for row in read] == [
        written(rows[:place], separator, "\n").count("\n") + 1 for place in range(len(rows))
    ]


@pytest.mark.parametrize("separator", ",;\t")
def test_every_design_table_may_have_them(tmp_path, separator):
    tables = {
        "study.csv": [["subject", "note", "recording"], ["p1", NOTE, "t.csv"], ["p2", "", "u.csv"]],
        "participants.csv": [["subject", "a\nb", "exclude"], ["p1", "", ""], ["p2", NOTE, "ill"]],
        "protocol.csv": [["condition", "why", "label", "start", "end"], ["c", NOTE, "a", 1, 5]],
        "questionnaire.csv": [["subject", "remark", "condition", "tense"], ["p1", NOTE, "c", 3]],
    }
    tree = {name: written(rows, separator) for name, rows in tables.items()}
    study = read_study(write(tmp_path, tree | {"t.csv": SIGNAL, "u.csv": SIGNAL}))
    (recording,) = study
    assert study.excluded == (("p2", "", "", "ill"),)
    assert recording.details == {"note": NOTE}
    assert recording.stretches == [Stretch(1, 5, "a", "c", {"why": NOTE})]
    assert read_questionnaire(tmp_path).answers["tense"].tolist() == [3]


def test_a_table_of_signals_may_have_them_in_its_header_and_its_cells(tmp_path):
    rows = [["time", "EDA\n[kOhm]", "marker"], [0, 500, ""], [0.25, 250, NOTE], [0.5, 125, ""]]
    (recording,) = read_study(write(tmp_path, {"t.csv": written(rows)}) / "t.csv")
    assert recording.signals["eda"].values[:, 0].tolist() == [2, 4, 8]
    assert recording.tags == ((0.25, NOTE),)


@pytest.mark.parametrize("later", ["", '"early'])
def test_a_stray_quote_swallows_no_rows(tmp_path, later):
    study = f'subject,recording,note\np1,t.csv,"late\np2,t.csv,{later}\n'
    with pytest.raises(InputError, match=r"study\.csv: line 2 .*quote"):
        read_study(write(tmp_path, {"study.csv": study, "t.csv": SIGNAL}))


def test_a_quote_in_a_comment_or_within_a_cell_opens_nothing(tmp_path):
    study = '# pilot,"first\nsubject,recording,screen,room\np1,t.csv,5" wide,"A"\n'
    (recording,) = read_study(write(tmp_path, {"study.csv": study, "t.csv": SIGNAL}))
    assert recording.details == {"screen": '5" wide', "room": "A"}
