import sys
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxstress import job_log
from jaxstress.data.read import read_study
from jaxstress.errors import InputError
from tests.data.builders import write

WAVE = np.sin(np.arange(1000) / 7)


def phone(seconds):
    return (datetime(2024, 3, 1, 10) + timedelta(seconds=seconds)).isoformat("T", "milliseconds")


def test_a_polar_session_is_timed_by_its_clocks_with_lost_packets_as_gaps(tmp_path):
    kept = np.delete(np.arange(1300), np.s_[146:219])
    ecg = [
        f"{phone(i / 129.7)};{599_616 * 10**12 + int(i / 129.7e-9)};{i / 0.1297};{i}" for i in kept
    ]
    ecg.insert(0, "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]")
    acc = [f"{phone(2 + i / 25)};{i * 40_000_000};0;-1000;0" for i in range(50)]
    acc.insert(0, "Phone timestamp;sensor timestamp [ns];X [mg];Y [mg];Z [mg]")
    rr = ["Phone timestamp;RR-interval [ms]"]
    rr += [f"{phone(at_s)};{ms}" for at_s, ms in ((1, 800), (2, 500), (2, 750), (9, 900))]
    streams = {
        "ECG": ecg,
        "ACC": acc,
        "RR": rr,
        "HR": ["Phone timestamp;HR [bpm]", f"{phone(0)};9"],
    }
    tree = {f"Polar_H10_1_{name}.txt": "\n".join(rows) for name, rows in streams.items()}
    (recording,) = read_study(write(tmp_path, tree))
    acc, ecg, ibi = (recording.signals[f"chest_{kind}"] for kind in ("acc", "ecg", "ibi"))
    assert ecg.rate_hz == pytest.approx(129.7)
    assert_array_equal(np.flatnonzero(np.isfinite(ecg.values)), kept)
    assert_allclose(ecg.values[kept, 0], kept / 1000)
    assert (acc.rate_hz, acc.start_s, acc.values[0].tolist()) == (25, 2, [0, -1, 0])
    assert ibi.start_s == 1
    assert_array_equal(ibi.values[[0, 7, 8, 20, 100, 128], 0], [0.8, 0.8, 0.5, 0.75, np.nan, 0.9])
    with pytest.raises(InputError, match=r"HR\.txt: holds a heart-rate series"):
        list(read_study(tmp_path / "Polar_H10_1_HR.txt"))


def test_wfdb_keeps_the_first_lead_first(tmp_path):
    wfdb = pytest.importorskip("wfdb")
    leads = np.c_[WAVE, -1000 * WAVE]
    wfdb.wrsamp("r", 250, ["mV", "uV"], ["V5", "MLII"], leads, fmt=["16"] * 2, write_dir=tmp_path)
    (recording,) = read_study(tmp_path / "r.hea")
    assert sorted(recording.signals) == ["ecg", "ecg_mlii"]
    assert_allclose(recording.signals["ecg"].values[:, 0], WAVE, atol=1e-3)
    assert_allclose(recording.signals["ecg_mlii"].values[:, 0], -WAVE, atol=1e-3)
    (tmp_path / "r.dat").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"r\.hea: is not a valid WFDB record"):
        list(read_study(tmp_path))


@pytest.mark.parametrize(
    "segments",
    ["r/2 1 250 2000\nr_1 1000\nr_2 1000\n", "r/4 1 250 2500\nr_0 0\nr_1 1000\n~ 500\nr_2 1000\n"],
    ids=["fixed", "variable"],
)
def test_the_segments_of_a_wfdb_record_are_one_recording(tmp_path, segments):
    wfdb = pytest.importorskip("wfdb")
    for name, wave in {"r_1": WAVE, "r_2": -WAVE, "other": WAVE**3}.items():
        wfdb.wrsamp(name, 250, ["mV"], ["II"], wave[:, None], fmt=["16"], write_dir=tmp_path)
    has_gap = "~" in segments
    layout = {"r_0.hea": "r_0 1 250 0\n~ 0 100/mV 16 0 0 0 0 II\n"} if has_gap else {}
    with job_log.open_log() as kept:
        other, whole = read_study(write(tmp_path, {"r.hea": segments} | layout))
    assert (other.subject, whole.subject) == ("other", "r")
    expected = np.r_[WAVE, np.full(500 * has_gap, np.nan), -WAVE]
    assert_allclose(whole.signals["ecg"].values[:, 0], expected, atol=1e-3)
    assert {job_log.file_id(each) for each in tmp_path.iterdir()} <= kept.named


def test_edf_keeps_each_rate_and_converts_units(tmp_path):
    edfio = pytest.importorskip("edfio")
    signals = [
        edfio.EdfSignal(1000 * WAVE, 100, label="ECG II", physical_dimension="uV"),
        edfio.EdfSignal(WAVE[:100], 10, label="Resp chest"),
    ]
    edfio.Edf(signals).write(tmp_path / "r.edf")
    (recording,) = read_study(tmp_path / "r.edf")
    assert_allclose(recording.signals["ecg"].values[:, 0], WAVE, atol=1e-3)
    assert recording.signals["chest_resp"].rate_hz == 10
    with pytest.raises(InputError, match=r"r\.edf: is not a valid EDF file"):
        list(read_study(write(tmp_path, {"r.edf": "0  cut"})))


@pytest.mark.parametrize(("file", "extra"), [("r.hea", "wfdb"), ("r.edf", "edf")])
def test_a_missing_package_names_its_extra(tmp_path, monkeypatch, file, extra):
    for package in ("wfdb", "edfio"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"\.\[{extra}\]"):
        list(read_study(write(tmp_path, {file: "r"})))


@pytest.mark.filterwarnings("ignore:.*no known unit of eda")
def test_real_wfdb_records(real_data):
    (drive,) = read_study(real_data / "drivedb")
    rates_hz = {name: signal.rate_hz for name, signal in drive.signals.items()}
    assert rates_hz == {"ecg": 480, "emg": 15, "eda_foot": 30, "eda_hand": 30, "resp": 30}
    (beats,) = read_study(real_data / "mit-bih" / "100.dat")
    assert beats.signals[min(beats.signals)].values[0, 0] == pytest.approx((995 - 1024) / 200)
