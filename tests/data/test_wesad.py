import csv
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxstress.data.read import read_study
from jaxstress.data.recording import Stretch
from jaxstress.data.simulate import simulate
from jaxstress.errors import InputError
from tests.data.builders import QUESTIONNAIRE, e4_text, under, wesad_content, write, zipped
from tests.data.builders_pickles import write_wesad

PICKLE = pickle.dumps(wesad_content(), 2)
EXPORT = {
    "S9/S9_E4_Data.zip": zipped({"EDA.csv": e4_text("EDA", seconds=1100)}),
    "S9/S9_quest.csv": QUESTIONNAIRE,
}


def test_a_pickle_gives_ten_sensors_and_its_label_runs(tmp_path):
    (recording,) = read_study(write(tmp_path, {"S2.pkl": PICKLE}) / "S2.pkl")
    assert len(recording.signals) == 10
    for device, arrays in wesad_content()["signal"].items():
        for key, values in arrays.items():
            signal = recording.signals[f"{device}_{key.lower()}"]
            assert (signal.kind, signal.end_s) == (key.lower(), 9)
            counts_per_unit = 64 if (device, key) == ("wrist", "ACC") else 1
            np.testing.assert_allclose(signal.values, values / counts_per_unit, rtol=1e-7)
    assert recording.stretches == [
        Stretch(1, 4, "baseline"),
        Stretch(4, 6, "stress"),
        Stretch(7, 8, "amusement"),
        Stretch(8, 9, "meditation"),
    ]


@pytest.mark.parametrize("packed", [False, True])
def test_a_study_survives_being_written_as_python_2_pickles(tmp_path, packed):
    study = simulate(2, 1, chest=True)
    path = write_wesad(study, tmp_path / "WESAD")
    if packed:
        path = shutil.make_archive(tmp_path / "download", "zip", tmp_path, "WESAD")
    for read, written in zip(read_study(path), study, strict=True):
        assert read.stretches == written.stretches
        assert read.signals.keys() == written.signals.keys()
        for name, signal in written.signals.items():
            assert read.signals[name].rate_hz == signal.rate_hz
            np.testing.assert_allclose(read.signals[name].values, signal.values, rtol=1e-6)


def test_questionnaire_times_are_minutes_and_seconds_on_the_chest_clock(tmp_path):
    (recording,) = read_study(write(tmp_path, EXPORT))
    on_chest_clock = [(s.start_s - 918.75, s.end_s - 918.75, s.label) for s in recording.stretches]
    assert on_chest_clock == [(15, 40, "baseline"), (70, 113, "stress"), (140, 150, "amusement")]


def test_a_zip_of_both_kinds_of_subject_loads_from_threads_in_natural_order(tmp_path):
    tree = EXPORT | {"S10/S10.pkl": PICKLE, "s2/s2.PKL": PICKLE, "S10/S10_quest.csv": "unused"}
    write(tmp_path, {"download.zip": zipped(under("WESAD", tree))})
    study = read_study(tmp_path / "download.zip")
    with ThreadPoolExecutor(3) as pool:
        recordings = list(pool.map(lambda load: load(), study.loaders))
    assert study.name == "WESAD"
    assert [(r.subject, len(r.signals)) for r in recordings] == [("S2", 10), ("S9", 1), ("S10", 10)]


def test_a_damaged_subject_fails_only_when_it_is_loaded(tmp_path):
    intact, damaged = read_study(write(tmp_path, {"S2.pkl": PICKLE, "S3.pkl": b""})).loaders
    assert intact().subject == "S2"
    with pytest.raises(InputError, match=r"S3\.pkl"):
        damaged()


def with_schedule(old, new):
    return EXPORT | {"S9/S9_quest.csv": QUESTIONNAIRE.replace(old, new)}


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"S9/S9_quest.csv": QUESTIONNAIRE}, r"needs S9\.pkl, or both"),
        (EXPORT | {"S3/S3_readme.txt": "notes"}, r"needs S3\.pkl, or both"),
        ({k.replace("S9", "S12"): v for k, v in EXPORT.items()}, "S12 is not one of WESAD's"),
        (with_schedule("# END", "# STOP"), "it lacks 'END'"),
        (with_schedule("2.03", "2.75"), "'2.75' is not a time"),
        (with_schedule("2.03", "2.5"), "overlap"),
        (with_schedule("2.4", "40"), "ends at 1100 s, before the last condition"),
        ({"S2.pkl": pickle.dumps({"signals": {}})}, "it lacks 'signal'"),
        ({"S2.pkl": pickle.dumps([1, 2])}, "not a valid WESAD pickle"),
        (
            {"S2.pkl": pickle.dumps(wesad_content() | {"label": np.ones(900, int)})},
            "lasts 9 s but the labels last 1 s",
        ),
    ],
)
def test_faults_are_explained(tmp_path, tree, message):
    with pytest.raises(InputError, match=message):
        list(read_study(write(tmp_path, tree)))


def test_real_labels_match_the_official_runs(real_data):
    labels = {"1": "baseline", "2": "stress", "3": "amusement", "4": "meditation"}
    with (real_data / "wesad-label-runs.csv").open() as file:
        expected = [
            (run["subject"], float(run["e4_start_s"]), float(run["e4_end_s"]), labels[run["label"]])
            for run in csv.DictReader(file)
        ]
    study = read_study(real_data / "WESAD")
    assert len(expected) == 75
    assert [
        (r.subject, s.start_s, s.end_s, s.label) for r in study for s in r.stretches
    ] == expected


def test_real_chest_signals_have_their_units(real_data):
    (recording,) = read_study(real_data / "wesad-chest-excerpt")
    assert (len(recording.signals), recording.duration_s, recording.stretches) == (6, 53, [])
    gravity_g = np.linalg.norm(recording.signals["chest_acc"].values, axis=1).mean()
    assert gravity_g == pytest.approx(1, abs=0.1)
    assert 30 < recording.signals["chest_temp"].values.mean() < 37
