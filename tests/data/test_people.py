"""Folders of people with their recordings, without a study.csv."""

import gzip
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import InputError, InputWarning, read_study
from tests.data.builders import e4_text, under, write, zipped

BEATS = "time [s],ibi [ms]\n" + "".join(f"{0.8 * n:.1f},800\n" for n in range(20))
REPORTS = "subject,start,end,rating,temperature\nN15,2020-07-08 08:09,2020-07-08 08:18,2,21\n"
TERMS = "Terms\nII\n1.0\nThe ECG, and\nall else, is free.\n"


def build(paths):
    """A table of beats at each path that ends in .csv, and an E4's export at any other."""
    tree, export = {}, {"EDA.csv": e4_text("EDA", 1)}
    for path in paths:
        files = {"csv": BEATS, "gz": gzip.compress(BEATS.encode()), "zip": zipped(export)}
        content = files.get(path.rpartition(".")[2])
        tree |= {path: content} if content else under(path, export)
    return tree


LAYOUTS = {
    "zips": {"N15/1594213322.zip": "N15", "N15/1595334888.zip": "N15", "NBG/1604625917.zip": "NBG"},
    "as published": {"5C/5C_1586886626.zip": "5C", "15/15_1594140175.zip": "15", "15/b.zip": "15"},
    "folders": {"ann/Final": "ann", "ann/Midterm 1": "ann", "bob/Final": "bob"},
    "sessions": {"N15/s1/a.zip": "N15", "N15/s2/a.zip": "N15", "NBG/s1/a.zip": "NBG"},
    "days": {"N1/2020-07-08/a": "N1", "N1/2020-07-08/b": "N1", "N2/2020-07-09/a": "N2"},
    "days first": {"day1/ann.zip": "ann", "day1/bob.zip": "bob", "day2/ann.zip": "ann"},
    "groups": {"control/P01/a.zip": "P01", "control/P02/a.zip": "P02", "ill/P03.zip": "P03"},
    "flat": {"ann_day1.zip": "ann", "ann_day2.zip": "ann", "bob_2020-07-08.zip": "bob"},
    "two devices": {"ann/band.zip": "ann", "bob/strap.csv": "bob"},
    "tables": {"ann/a.csv": "ann", "ann/b.csv": "ann", "bob/a.csv": "bob"},
    "packed tables": {"U01.csv.gz": "U01", "U03.csv.gz": "U03"},
    "one each": {"S2.zip": "S2", "S8-midterm.zip": "S8-midterm"},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_recording_goes_to_its_person(layout, packed, tmp_path):
    tree = under("Nurses", build(LAYOUTS[layout]) | {"reports.csv": REPORTS, "LICENSE.txt": TERMS})
    write(tmp_path, {"all.zip": zipped(tree)} if packed else tree)
    study = read_study(tmp_path / ("all.zip" if packed else "Nurses"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*have the same samples")
        assert [each.subject for each in study] == [*LAYOUTS[layout].values()]


@pytest.mark.parametrize(
    "paths",
    [
        ["1594213322.zip", "1595334888.zip"],
        ["1594213322_A01234", "1595334888_A01234"],
        ["N15_1594213322.zip", "N15_1595334888.zip"],
        ["day1/export.zip", "day2/export.zip"],
        ["monday.csv", "tuesday.zip"],
    ],
)
def test_a_folder_of_times_is_one_person(paths, tmp_path):
    with pytest.warns(InputWarning, match="one person's"):
        study = read_study(write(tmp_path / "N15", build(paths)))
    assert [(each.subject, each.name) for each in study] == [("N15", path) for path in paths]


def test_a_zip_beside_its_unpacked_copy_counts_once_and_a_stray_table_is_named(tmp_path):
    tree = build(["ann/a.zip", "ann/a", "ann/b.zip", "bob/a.zip"]) | {"bob/x.csv": "ch1\n1\n2\n"}
    with pytest.warns(InputWarning, match=r"left out: 1, such as .*x\.csv"):
        assert len(read_study(write(tmp_path, tree))) == 3
    assert len(read_study(tmp_path, columns={"ch1": "eda"}, rate_hz=4)) == 4


@pytest.mark.parametrize(
    "paths",
    [["chest.csv", "belt.csv"], ["P1_rest.csv", "P1_task.csv"], ["rest/S1.csv", "task/S1.csv"]],
)
def test_sensors_and_conditions_are_not_taken_for_people(paths, tmp_path):
    with pytest.raises(InputError, match=r"study\.csv"):
        read_study(write(tmp_path, build(paths)))


@pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
@given(
    st.dictionaries(st.from_regex(r"N[0-9A-F]{2}", fullmatch=True), st.integers(1, 3), min_size=1),
    st.sampled_from(["{}.zip", "{}", "day1/{}.zip", "{}/export", "{}.csv"]),
)
def test_no_recording_is_lost_or_given_to_another(tmp_path_factory, counts, form):
    whose = {
        f"{name}/{form.format(1594213322 + n)}": name
        for name in counts
        for n in range(counts[name])
    }
    counts = {"NX/1594213322.zip": "NX", "NX/1594299999.zip": "NX"} | whose
    study = read_study(write(tmp_path_factory.mktemp("field"), build(counts)))
    assert {each.name: each.subject for each in study} == counts


@pytest.mark.parametrize("cell", [".8", "0.800", "8e-1", "+0.8"])
def test_a_table_counts_however_its_numbers_are_written(cell, tmp_path):
    table = "ibi [s]\n" + f"{cell}\n" * 20
    study = read_study(write(tmp_path, {"P1/a.csv": table, "P2/a.csv": table}))
    assert [each.subject for each in study] == ["P1", "P2"]
