"""LSL discovers by multicast, so this process never loads it: only a namespace with loopback."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from jaxstress import InputError, predict
from jaxstress.live.lsl_names import Channels, Description, find_sensors
from tests.live.builders import assert_same, decisions_in, recording, signal, small_model

ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def test_streams_that_join_vanish_and_return_equal_predict(tmp_path):
    if not find_spec("pylsl"):
        pytest.skip("needs pylsl")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace of its own")
    eda = signal("wrist_eda", end_s=126, gaps=[(20, 2)])
    temp = signal("wrist_temp", start_s=36.1, end_s=90.2, gaps=[(60, 12)])
    sent = {"eda": (eda, eda.values), "temp": (temp, 1.8 * temp.values + 32)}
    stamped = {k: np.c_[s.start_s + np.arange(len(x)) / 4, x] for k, (s, x) in sent.items()}
    np.savez(tmp_path / "values.npz", **stamped)
    small_model().save(tmp_path / "model")
    script, namespace = Path(__file__).with_name("lsl_session.py"), Path("/proc/self/ns/net")
    command = [*ISOLATED, sys.executable, script, tmp_path, namespace.readlink()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    session = json.loads(done.stdout)
    expected = predict(small_model(), recording(wrist_eda=eda, wrist_temp=temp))
    assert_same(decisions_in(session["lines"]), expected[:16])
    assert "'Cues' is ignored" in session["messages"]
    assert session["status"] == 130 and "Traceback" not in session["messages"]


def described(name, kind, labels, units=None):
    return Description(name, kind, labels, units or [""] * len(labels))


@pytest.mark.parametrize(
    ("stream", "columns", "expected"),
    [
        (described("E4", "PPG", [""]), {}, {"bvp": ("bvp", [0], "")}),
        (described("wrist_eda", "", [""], ["kOhm"]), {}, {"wrist_eda": ("eda", [0], "kohm")}),
        (described("Polar ECG", "ACC", list("zyx")), {}, {"acc": ("acc", [2, 1, 0], "")}),
        (described("Band", "ACC", [""] * 3, ["mg"] * 3), {}, {"acc": ("acc", [0, 1, 2], "mg")}),
        (
            described("Chest belt", "Mixed", ["nSeq", "ECG", "RESP"]),
            {},
            {"chest_ecg": ("ecg", [1], ""), "chest_resp": ("resp", [2], "")},
        ),
        (described("Muse", "PPG", ["a", "b"]), {"b": "bvp"}, {"bvp": ("bvp", [1], "")}),
        (described("X1", "", [""]), {"X1": "wrist_temp[F]"}, {"wrist_temp": ("temp", [0], "f")}),
        (described("ACC_Y", "AccelerometerY", [""]), {}, {"acc": ("acc", [0], "", "y")}),
        (described("C", "", [""]), {"C": "wrist_acc_z"}, {"wrist_acc": ("acc", [0], "", "z")}),
        (
            described("OpenSignals", "00:07", ["nSeq", "ECGBIT0", "EDABITREV1"]),
            {},
            {"ecg": ("ecg", [1], ""), "eda": ("eda", [2], "")},
        ),
        (described("Box", "", [""] * 3), {"Box:2": "ecg[uV]"}, {"ecg": ("ecg", [1], "uv")}),
        (described("Box", "", [""] * 3), {"3": "eda"}, {"eda": ("eda", [2], "")}),
        (described("E4", "PPG", [""]), {"1": "eda"}, {"bvp": ("bvp", [0], "")}),
        (Description("H10", "RR", [""], [""], False), {}, {"ibi": ("ibi", [0], "")}),
        (Description("H10", "", ["HR", "RR"], ["", "ms"], False), {}, {"ibi": ("ibi", [1], "ms")}),
    ],
)
def test_sensors_are_found_by_label_type_or_name(stream, columns, expected):
    assert find_sensors(stream, columns) == {
        name: Channels(*each) for name, each in expected.items()
    }


@pytest.mark.parametrize(
    "stream",
    [
        described("Band", "Gyro", list("xyz")),
        described("Polar ECG", "HR", [""]),
        described("Muse", "PPG", ["a", "b", "c"]),
        described("Band", "ACC", [""]),
    ],
)
def test_a_doubtful_stream_is_refused(stream):
    with pytest.raises(InputError, match="--columns"):
        find_sensors(stream, {})
