"""A study's features come from the store while none of its files has changed."""

import os
import warnings

import numpy as np
import pytest

import jaxstress
from jaxstress import InputError, InputWarning, Settings
from jaxstress.data.formats.text import Delimited

LISTING = "subject,recording,start,end,label\n" + "".join(
    f"{name},{name},0,30,rest\n{name},{name},30,60,stress\n" for name in ("a", "b")
)


def write_temperature(path, seed, level=33):
    samples = level + np.random.default_rng(seed).normal(0, 0.02, 240).cumsum()
    path.parent.mkdir(exist_ok=True)
    path.write_text("1600000000\n4\n" + "".join(f"{each:.3f}\n" for each in samples))


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSTRESS_CACHE", str(tmp_path / "store"))
    (folder := tmp_path / "study").mkdir()
    (folder / "study.csv").write_text(LISTING)
    for seed, name in enumerate("ab"):
        write_temperature(folder / name / "TEMP.csv", seed)
    return folder


def read(data, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        found = jaxstress.as_arrays(data, Settings(**settings))
    told = [str(each.message) for each in caught if each.category is InputWarning]
    return [*map(np.asarray, found.data), found.columns, sorted({*told})]


def test_a_second_job_parses_no_sample_and_still_warns(study, monkeypatch):
    (study / "a" / "EDA.csv").write_text("")
    first = read(study)
    monkeypatch.setattr(Delimited, "read_numbers", None)
    np.testing.assert_equal(read(study), first)
    assert "holds no samples" in first[-1][0]


def edit_keeping_size_and_date(study):
    status = (path := study / "a" / "TEMP.csv").stat()
    write_temperature(path, 0, level=31)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size


def swap_folders(study):
    for old, new in ("ac", "ba", "cb"):
        (study / old).rename(study / new)


def move_link(study):
    write_temperature(study.parent / "other.csv", 5)
    (study / "a" / "TEMP.csv").unlink()
    (study / "a" / "TEMP.csv").symlink_to(study.parent / "other.csv")


@pytest.mark.parametrize(
    "change",
    [
        edit_keeping_size_and_date,
        swap_folders,
        move_link,
        lambda study: (study / "study.csv").write_text(LISTING.replace("30", "36")),
        lambda study: (study / "b" / "EDA.csv").write_text(""),
    ],
)
def test_any_change_of_the_files_gives_what_a_study_in_memory_does(study, change):
    before = read(study)
    change(study)
    np.testing.assert_equal(after := read(study), read(jaxstress.read_study(study)))
    assert repr(after) != repr(before)


@pytest.mark.parametrize("settings", [{"look_back": 6}, {"thresholds": "skin_c=36"}])
def test_other_settings_are_measured_anew(study, settings):
    read(study)
    np.testing.assert_equal(read(study, **settings), read(jaxstress.read_study(study), **settings))


def test_recalled_copies_are_still_refused(study):
    write_temperature(study / "b" / "TEMP.csv", 0)
    for _ in range(2):
        with pytest.raises(InputError, match="The same samples"):
            read(study)


def test_a_person_whose_link_led_nowhere_joins_once_it_does(study):
    (study / "study.csv").unlink()
    for name in "ab":
        (study / name).rename(study / f"P{ord(name)}")
    (study / "P3").symlink_to(study.parent / "disk")
    before = read(study)
    write_temperature(study.parent / "disk" / "TEMP.csv", 7)
    assert (len(before[0]), len(read(study)[0])) == (20, 30)
