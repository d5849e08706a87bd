from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxstress import InputError, InputWarning, read_study
from tests.data.builders import e4_tree, under, write, zipped
from tests.data.builders_binary import UNIX_S, embrace_chunk

pytest.importorskip("fastavro")


def times_s(signal):
    return signal.start_s + np.arange(len(signal.values)) / signal.rate_hz


def table(column, rate_hz, start_s, seconds):
    stamps_s = start_s + np.arange(seconds * rate_hz) / rate_hz
    rows = [f"{round((UNIX_S + at) * 1e6)},{at}\n" for at in stamps_s]
    return f"unix_timestamp,{column}\n" + "".join(rows)


def test_chunks_are_joined_by_their_clocks_with_pauses_as_gaps(tmp_path):
    tree = embrace_chunk(0, 10, tags_s=[7]) | embrace_chunk(10, 10, skip=["eda"])
    tree |= embrace_chunk(30, 10, tags_s=[31], eda_hz=8.0) | under("copy", embrace_chunk(0, 10))
    (recording,) = read_study(write(tmp_path, tree))
    assert sorted(recording.signals) == ["wrist_acc", "wrist_bvp", "wrist_eda"]
    assert recording.started == datetime.fromtimestamp(UNIX_S, UTC)
    assert recording.tags == ((7, ""), (31, ""))
    for name, gap_s in {"wrist_bvp": 20, "wrist_eda": 10}.items():
        at_s = times_s(signal := recording.signals[name])
        assert signal.end_s == 40
        assert_allclose(signal.values[:, 0], np.where((gap_s <= at_s) & (at_s < 30), np.nan, at_s))


def test_a_chunk_that_is_a_little_late_leaves_no_gap(tmp_path):
    (recording,) = read_study(write(tmp_path, embrace_chunk(0, 5) | embrace_chunk(5.03, 5)))
    assert np.isfinite(recording.signals["wrist_bvp"].values).all()


@pytest.mark.parametrize(("minor", "counts_per_g"), [(4, 2048), (5, 2000)])
def test_the_schema_s_version_says_how_counts_become_g(tmp_path, minor, counts_per_g):
    (recording,) = read_study(write(tmp_path, embrace_chunk(0, 2, minor=minor)))
    expected = np.array([0, -1024, 2048]) / counts_per_g
    assert_allclose(recording.signals["wrist_acc"].values[0], expected, rtol=1e-6)


def test_a_bucket_has_a_recording_for_each_session_of_each_participant(tmp_path):
    tree = {}
    for day, person, start_s in [(1, "A1", 0), (2, "A1", 4), (3, "A1", 90_000), (1, "B-2", 1)]:
        folder = f"1/1/participant_data/2023-11-0{day}/{person}-3AB12345C{day}/raw_data/v6"
        tree |= under(folder, embrace_chunk(start_s, 4, person))
    tree["renamed.AVRO"] = embrace_chunk(5, 4, "B-2").popitem()[1]
    study = read_study(write(tmp_path, {"all.zip": zipped(tree)}) / "all.zip")
    found = [(each.subject, each.name, each.duration_s) for each in study]
    assert found == [("A1", "A1/1", 8), ("A1", "A1/2", 4), ("B-2", "B-2", 8)]


def test_a_study_lists_one_participant_s_folder_whatever_its_pauses(tmp_path):
    tree = under("a", embrace_chunk(0, 2) | embrace_chunk(8000, 2))
    write(tmp_path, tree | {"study.csv": "subject,recording\np,a"})
    (recording,) = read_study(tmp_path, columns={"eda": "ignore", "bvp": "chest_bvp"})
    assert (sorted(recording.signals), recording.duration_s) == (["chest_bvp", "wrist_acc"], 8002)
    write(tmp_path, under("a", embrace_chunk(0, 2, "B")))
    with pytest.raises(InputError, match="holds the participants A1, B"):
        list(read_study(tmp_path))


def test_two_devices_at_once_and_a_damaged_chunk_are_refused(tmp_path):
    write(tmp_path, embrace_chunk(0, 10) | embrace_chunk(3.01, 10))
    with pytest.raises(InputError, match="two sets of samples for the time from 3 s"):
        list(read_study(tmp_path))
    write(tmp_path, {name: content[:-30] for name, content in embrace_chunk(0, 10).items()})
    with pytest.raises(InputError, match=r"0\.avro: is not a valid EmbracePlus file"):
        list(read_study(tmp_path))


def test_csv_files_may_be_numbered_appended_or_saved_by_a_spreadsheet(tmp_path):
    tree = {
        "EDA.csv": table("eda", 4, 20, 10) + table("eda", 4, 1, 9),
        "bvp-1.csv": table("bvp", 64, 0, 5).replace(",", ";").replace(".", ","),
        "bvp-2.csv": table("bvp", 64, 5, 5).replace("\n", "\r\n").encode("utf-16"),
        "temperature.csv": "unix_timestamp,temperature\n",
        "tags.csv": f"tags_timestamp\n{(UNIX_S + 3) * 10**6}\n",
    }
    write(tmp_path, under("P7-3AB12345CD/raw_data/v6", tree) | under("Q", e4_tree()))
    with pytest.warns(InputWarning, match="Q is left out"):
        (recording,) = read_study(tmp_path)
    bvp, eda = recording.signals.values()
    assert (recording.subject, recording.tags) == ("P7", ((3, ""),))
    assert_allclose(bvp.values[:, 0], np.arange(640) / 64)
    at_s = np.arange(4, 120) / 4
    assert_allclose(times_s(eda), at_s)
    assert_allclose(eda.values[:, 0], np.where((at_s >= 10) & (at_s < 20), np.nan, at_s))


def test_stamps_that_a_spreadsheet_has_rounded_are_refused(tmp_path):
    write(tmp_path, {"eda.csv": "unix_timestamp,eda\n" + "1.71E+15,2\n" * 9})
    with pytest.raises(InputError, match=r"eda\.csv: its stamps are rounded"):
        list(read_study(tmp_path / "eda.csv"))
