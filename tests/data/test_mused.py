import os
import pickle

import numpy as np
import pandas as pd
import pytest

from jaxstress.data.datasets import mused
from jaxstress.data.formats.files import entry_at
from jaxstress.data.read import read_study
from jaxstress.data.recording import Stretch
from jaxstress.errors import InputError, InputWarning
from tests.data.builders import wesad_content, write, zipped
from tests.data.builders_pickles import mused_content, mused_frame, write_mused

LABELS = ("sitting", "standing", "anticipation", "interview", "arithmetic")
STRETCHES = [Stretch(12 * n, 12 * n + 12, label) for n, label in enumerate(LABELS, start=1)]
EXPECTED = {
    "chest_acc": ("acc", 25, [1, 0, 0]),
    "chest_ecg": ("ecg", 130, [300]),
    "head_hhb": ("fnirs", 10, [3]),
    "head_o2hb": ("fnirs", 10, [5]),
    "head_oxy": ("fnirs", 10, [70]),
    "neck_emg": ("emg", 2048, [7]),
    "shoulder_emg": ("emg", 2048, [11]),
    "wrist_acc": ("acc", 32, [0, 0, 1]),
    "wrist_bvp": ("bvp", 64, [20]),
    "wrist_eda": ("eda", 4, [2]),
    "wrist_temp": ("temp", 4, [33]),
}


def load(folder, content):
    (recording,) = mused.read(entry_at(write_mused([content], folder)))
    return recording


def assert_as_built(recording):
    assert list(recording.signals) == sorted([*EXPECTED, "chest_ibi"])
    for name, (kind, rate_hz, first) in EXPECTED.items():
        signal = recording.signals[name]
        assert (signal.kind, signal.rate_hz, signal.start_s, signal.end_s) == (kind, rate_hz, 0, 72)
        np.testing.assert_allclose(signal.values[0], first, rtol=1e-6)
    assert recording.stretches == STRETCHES


def test_a_zip_gives_every_sensor_in_its_unit_and_both_tasks(tmp_path):
    content = pickle.dumps(mused_content())
    write(tmp_path, {"a.zip": zipped({f"MUSED/S{n}/S{n}.pkl": content for n in (10, 2)})})
    study = read_study(tmp_path / "a.zip")
    second, tenth = study
    assert (study.name, second.subject, tenth.subject) == ("MUSED", "S2", "S10")
    assert_as_built(tenth)
    assert "fNIRS is compromised" in second.notes[0]
    binary, four = (study.tasks[name].class_of for name in ("binary", "four-class"))
    assert [binary[label] for label in LABELS] == 2 * ["non-stress"] + 3 * ["stress"]
    assert [four[label] for label in LABELS] == 2 * ["baseline"] + list(LABELS[2:])


def test_wesad_and_mused_are_told_apart_by_content(tmp_path):
    for name, content in (("MUSED", mused_content(1)), ("WESAD", wesad_content())):
        assert read_study(write(tmp_path, {"S2/S2.pkl": pickle.dumps(content)})).name == name


def test_other_spellings_a_frame_per_channel_and_time_columns_read_alike(tmp_path):
    content = mused_content()
    content["myndsens"] = content.pop("myndsns")
    content["quattrocento"] = {
        "emg_upper_trapezius": mused_frame(2048, value=11),
        "emg_mastoid": mused_frame(2048, value=7),
    }
    content["empatica"]["eda"] = mused_frame(4, Timestamp=1e9, value=2)
    content["polar"]["acc"] = mused_frame(25, x=64, y=0, z=0)
    assert_as_built(load(tmp_path, content))


def test_the_chest_accelerometers_rate_follows_from_its_labels(tmp_path):
    content = mused_content()
    content["polar"]["acc"] = mused_frame(20, x=1000, y=0, z=0)
    assert load(tmp_path, content).signals["chest_acc"].rate_hz == 20


def test_devices_that_start_late_or_stop_early_keep_their_place(tmp_path):
    content = mused_content()
    del content["quattrocento"]
    content["empatica"]["bvp"] = content["empatica"]["bvp"].iloc[5 * 64 : 62 * 64]
    recording = load(tmp_path, content)
    pulse = recording.signals["wrist_bvp"]
    assert (pulse.start_s, pulse.end_s, recording.signals["chest_ecg"].start_s) == (5, 62, 0)
    assert recording.stretches == STRETCHES


def test_a_resampled_sensor_is_left_out_with_a_warning(tmp_path):
    content = mused_content()
    content["polar"]["ecg"] = mused_frame(260, ecg=300)
    with pytest.warns(InputWarning, match="chest_ecg is left out"):
        assert set(load(tmp_path, content).signals) == {*EXPECTED, "chest_ibi"} - {"chest_ecg"}


def test_beat_intervals_are_timed_by_their_sum(tmp_path):
    intervals_s = np.r_[np.full(48, 0.75), np.full(72, 0.5)]  # The heart quickens at 36 s.
    content = mused_content()
    codes = np.minimum(np.cumsum(intervals_s) // 12, 5)
    content["polar"]["ibi"] = pd.DataFrame({"ibi": intervals_s, "Label": codes})
    content["polar"]["ibi"].loc[100, "ibi"] = 0
    recording = load(tmp_path, content)
    held = recording.signals["chest_ibi"]
    assert held.start_s + np.argmax(held.values == 0.5) / held.rate_hz == 36.5
    assert np.isnan(held.values[round(62.75 * held.rate_hz)])
    assert held.end_s == pytest.approx(72, abs=0.1)
    assert recording.stretches == STRETCHES


def test_beat_intervals_labelled_as_if_at_1_hz_are_left_out_with_a_note(tmp_path):
    content = mused_content()
    content["polar"]["ibi"] = mused_frame(1, ibi=0.75)
    with pytest.warns(InputWarning, match="chest_ibi is left out"):
        recording = load(tmp_path, content)
    assert list(recording.signals) == list(EXPECTED)
    assert "by its intervals' sum" in recording.notes[0]


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ({"ecg": mused_frame(130, ecg=1).drop(columns="Label")}, "it lacks 'label'"),
        ({"acc": mused_frame(25, x=1, y=1)}, "chest_acc has the columns x, y"),
        ({"ecg": np.zeros(3)}, "polar ecg is not a data frame"),
        ({}, "no known sensor"),
    ],
)
def test_faults_are_explained(tmp_path, frames, message):
    with pytest.raises(InputError, match=rf"S1\.pkl.*{message}"):
        load(tmp_path, {"polar": frames})


def test_a_subject_without_a_pickle_is_reported(tmp_path):
    write(write_mused([mused_content(1)], tmp_path), {"S4/readme.txt": "notes"})
    with pytest.raises(InputError, match=r"has no S4\.pkl"):
        mused.read(entry_at(tmp_path))


def test_a_function_inside_a_frame_is_refused_without_being_called(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(InputError, match=r"refused.*mkdir"):
        load(tmp_path, {"polar": {"ibi": mused_frame(1, ibi=1).assign(note=MakesFolder())}})
    assert not (tmp_path / "made").exists()
