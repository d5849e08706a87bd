import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from jaxstress.data.formats.files import entry_at
from jaxstress.data.formats.text import read_delimited, split_numbers
from jaxstress.data.read import read_study
from jaxstress.errors import InputError, InputWarning
from jaxstress.features.details import tabulate_details
from tests.data.builders import write


def numbers(content, columns):
    with tempfile.TemporaryDirectory() as folder:
        file = entry_at(write(Path(folder), {"table.csv": content}) / "table.csv")
        return read_delimited(file, single_column=columns == 1).read_numbers(columns)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_infinity=False)),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_any_dialect_gives_back_the_numbers_exactly(values, marks, line_end, encoding):
    separator, decimal = marks
    rows = [separator.join(repr(x).replace(".", decimal) for x in row) for row in values.tolist()]
    content = (line_end.join([f"# {separator}Samples", *rows]) + line_end).encode(encoding)
    np.testing.assert_array_equal(numbers(content, values.shape[1]), values)


WORDS = ["Šimon", "École", "µS", "°C", "rest–1", "“calm”", "€5", "m/s²", "½", "1", "=1+1"]


@given(
    st.lists(st.sampled_from(WORDS), min_size=2, max_size=5),
    st.sampled_from([3, 5000]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
@example(["1", "°C"], 3, "utf-8")
def test_words_among_numbers_keep_their_letters(words, count, encoding):
    content = ("0.86\t0.14\n" * count + "\t".join(words) + "\n").encode(encoding)
    with tempfile.TemporaryDirectory() as folder:
        file = entry_at(write(Path(folder), {"t.csv": content}) / "t.csv")
        assert list(read_delimited(file).rows())[-1].cells == words


def test_a_windows_table_keeps_its_subjects_and_labels(tmp_path):
    study = "subject,recording,label\nŠimon,t.csv,rest–1\n".encode("cp1252")
    table = "時間、メモ\ntime,eda\n0,1\n0.25,2\n".encode("shift-jis")
    (recording,) = read_study(write(tmp_path, {"study.csv": study, "t.csv": table}))
    assert (recording.subject, recording.stretches[0].label) == ("Šimon", "rest–1")


@pytest.mark.parametrize("cell", ["Nan", "NaN", "NA", "#N/A", "null", "", "inf"])
def test_a_missing_value_keeps_its_place(cell):
    np.testing.assert_array_equal(numbers(f"1,2\n{cell},4\n5,6", 2), [[1, 2], [np.nan, 4], [5, 6]])


def test_a_row_of_empty_cells_is_a_gap_with_a_warning():
    with pytest.warns(InputWarning, match="missing samples"):
        np.testing.assert_array_equal(numbers("1,2\n,\n5,6\n,\n", 2)[:, 0], [1, np.nan, 5])


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("1\n\n2\noops\n", 1, "line 4: 'oops' is not a number"),
        ("1.5\n1,234.5\n", 1, "line 2: the comma in '1,234.5' could mark"),
        ("1.5\n1,234\n", 1, "line 2.*decimal"),
        ("1,5,2,5\n", 2, "line 1 has more cells than the 2 expected"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", 1, "is not text"),
    ],
)
def test_faults_name_the_file_and_the_line(content, columns, message):
    with pytest.raises(InputError, match=rf"table\.csv: {message}"):
        numbers(content, columns)


@given(st.lists(st.tuples(st.integers(-(10**17), 10**17), st.integers(0, 17)), min_size=1))
def test_numbers_are_rounded_as_python_rounds_them(scaled):
    for digits in (14, 18):
        cells = [
            f"{Decimal(str(whole)[:digits]).scaleb(-min(point, digits - 2)):f}"
            for whole, point in scaled
        ]
        for mark in ".,":
            content = "\n".join([*cells, "0.5"]).replace(".", mark)
            assert numbers(content, 1)[:-1, 0].tolist() == [*map(float, cells)]


@pytest.mark.parametrize("cell", ["1-2", "1.2.3", "-", "1_0", "0x1", "True"])
def test_what_only_looks_like_a_number_is_refused(cell):
    with pytest.raises(InputError, match=r"line 2: .* is not a number"):
        numbers(f"1,2\n{cell},3", 2)


@pytest.mark.parametrize("mark", ["NA", "n/a", "#N/A", "<NA>", "null", "NaN", "#DIV/0!"])
def test_a_mark_for_an_empty_cell_means_the_same_in_every_table(tmp_path, mark):
    tree = {
        "study.csv": f"subject,recording,label,exclude,age\np,t.csv,{mark},{mark},{mark}",
        "t.csv": f"time,eda\n0,1\n0.25,{mark}\n0.5,3\n0.75,4\n1,5",
    }
    with pytest.warns(InputWarning, match="read as an empty cell"):
        (recording,) = read_study(write(tmp_path, tree))
    assert not recording.stretches
    np.testing.assert_array_equal(recording.signals["eda"].values[:, 0], [1, np.nan, 3, 4, 5])
    ages = tabulate_details([recording.details, {"age": "31"}])["age"]
    np.testing.assert_array_equal(ages, [np.nan, 31])


def test_a_column_is_split_into_numbers_and_words():
    cells = ["3", "-1,5", "2e3", "", "NA", "007", "high", "4?"]
    assert split_numbers(cells) == (["3", "-1,5", "2e3"], ["007", "high", "4?"])
