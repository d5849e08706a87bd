import pytest

from jaxstress import job_log
from jaxstress.data.read import read_study
from jaxstress.data.recording import Stretch
from jaxstress.errors import InputError, InputWarning
from tests.data.builders import E4_START_S, e4_tree, under, write, zipped

HEADER = "subject,recording,start,end,label,rate,timezone\n"
FILES = {
    "raw/e4.zip": zipped(e4_tree(seconds=20)),
    "plain.csv": "gsr\n" + "1.5\n" * 80,
    "early.csv": "time,resp\n" + "".join(f"{E4_START_S - 5 + i / 10},1\n" for i in range(100)),
    "local.csv": "time,temp\n" + "".join(f"2020-09-13 14:26:{42 + i},33\n" for i in range(9)),
}


@pytest.fixture
def read(tmp_path):
    return lambda rows: list(read_study(write(tmp_path, {**FILES, "study.csv": HEADER + rows})))


@pytest.mark.parametrize("target", ["a", "a/study.csv", "a/plan.csv", "a.zip"])
def test_rows_become_recordings_whose_sensors_may_differ(tmp_path, target):
    rows = "01,raw\\E4.zip,0,8,rest\n2,plain.csv,,,=1+1,4\n01,raw/e4.zip,8,25,<b>\n"
    tree = under("a", {**FILES, "study.csv": HEADER + rows, "plan.csv": HEADER + rows})
    first, second = read_study(write(tmp_path, {**tree, "a.zip": zipped(tree)}) / target)
    assert (first.subject, len(first.signals), list(second.signals)) == ("01", 4, ["eda"])
    assert first.stretches == [Stretch(0, 8, "rest"), Stretch(8, 20, "<b>")]
    assert "clipped" in first.notes[-1]
    assert second.stretches == [Stretch(0, 20, "=1+1")]


def test_devices_join_by_clock_zone_and_offset(read):
    files = "raw/e4.zip + early.csv + local.csv + plain.csv@1.5"
    (recording,) = read(f"p,{files},2020-09-13 14:26:40,2020-09-13T12:26:50Z,a,4,+02:00")
    starts_s = [recording.signals[name].start_s for name in ("resp", "wrist_eda", "temp", "eda")]
    assert starts_s == [0, 5, 7, 6.5]
    assert recording.stretches == [Stretch(5, 15, "a")]


def test_clocks_in_different_zones_are_not_joined_silently(read):
    with pytest.warns(InputWarning, match="as UTC"), pytest.raises(InputError, match="time zones"):
        read("p,raw/e4.zip + local.csv,,,a")


@pytest.mark.parametrize("name", ["study.csv", "plan.csv"])
@pytest.mark.parametrize(
    ("content", "stretches"),
    [
        ("subject,recording\np,raw/e4.zip", []),
        ("Recording;Subject;rate\nplain.csv;p;4.0E+00", []),
        ("subject,recording,label\np,raw/e4.zip,rest", [Stretch(0, 20, "rest")]),
    ],
)
def test_a_study_needs_only_subjects_and_recordings(tmp_path, name, content, stretches):
    (recording,) = read_study(write(tmp_path, {**FILES, name: content}) / name)
    assert (recording.subject, recording.duration_s) == ("p", 20)
    assert list(recording.stretches) == stretches


def test_misnamed_columns_are_not_taken_for_absent_ones(tmp_path):
    for header, lacking in {"start,stop,label": "end", "from,to,label": "start"}.items():
        write(tmp_path, {**FILES, "study.csv": f"subject,recording,{header}\np,raw/e4.zip,0,8,a"})
        with pytest.raises(InputError, match=f"needs one column named {lacking}"):
            read_study(tmp_path)


def test_a_table_of_signals_may_name_its_subject_and_recording(tmp_path):
    write(tmp_path, {"t.csv": "subject,recording,eda\n" + "p,r,1.5\n" * 8})
    (recording,) = read_study(tmp_path / "t.csv", rate_hz=4)
    assert recording.duration_s == 2


def test_labels_that_differ_in_case_or_spaces_are_merged(read):
    with pytest.warns(InputWarning, match="merged as 'stress'"):
        (recording,) = read("p,plain.csv,0,2,Stress,4\np,plain.csv,2,4, STRESS \n")
    assert {stretch.label for stretch in recording.stretches} == {"stress"}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("p,raw/e4.zip,0,9,a\np,raw/e4.zip,8,12,b", "lines 2 and 3.*overlap"),
        ("p,raw/e4.zip,0,26,a", "line 2.*outside"),
        ("p,raw/e4.zip,21,23,a", "line 2.*outside"),
        ("p,raw/e4.zip,9,3,a", "line 2.*end after it starts"),
        ("p,raw/e4.zip,0:05,9,a", "line 2.*Write seconds"),
        ("p,raw/e4.zip,01/02/2024 10:00,,a", "line 2.*ambiguous"),
        ("p,absent.csv,,,a", "line 2: absent.csv is not in"),
        (",plain.csv,,,a", "line 2: has no subject"),
        ("p,plain.csv,2024-03-01 10:00,,a,4", "has no dates"),
        ("p,plain.csv,0,1,a,4\np,plain.csv,1,2,a,8", "more than one rate"),
        ("", "no rows"),
    ],
)
def test_faults_name_the_line(read, rows, message):
    with pytest.raises(InputError, match=rf"study\.csv: .*{message}"):
        read(rows)


def test_a_study_found_in_a_folder_is_a_named_input_as_its_recordings_are(tmp_path):
    write(tmp_path, {"study.csv": "subject,recording,rate\np,a.csv,4", "a.csv": "eda\n1\n2"})
    with job_log.open_log() as kept:
        read_study(tmp_path)
    assert {job_log.file_id(tmp_path / name) for name in ("study.csv", "a.csv")} <= kept.named
