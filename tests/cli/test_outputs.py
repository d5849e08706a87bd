"""No command replaces or removes a file that jaxstress did not make."""

import errno
import json
import os
import shutil
import stat
import threading
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from jaxstress import Detector, InputError, InputWarning, export, loso
from jaxstress.storage.outputs import MANIFEST
from tests.cli.builders import call, e4_files, files, write_study
from tests.data.builders import write
from tests.workflows.builders import SMALL, small_study
from tests.workflows.builders_saved import only, small_model, visitor

LOGISTIC = replace(SMALL, model="logistic")
pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")
    recordings = [only(each, "wrist_eda", "wrist_temp") for each in small_study()]
    write_study(folder / "s", [replace(r, name=f"r{n}") for n, r in enumerate(recordings)])
    write(folder / "e4", e4_files(visitor()) | {"tags.csv": "1600000010.0\n"})
    write(folder, {"my.toml": "look_back = 60", "rest.csv": "time,eda\n0,1\n0.25,2\n"})
    small_model().save(folder / "M")
    for name in "ab":
        loso(small_study(), LOGISTIC, out=folder / name)
    return folder


@pytest.fixture
def work(original, tmp_path, monkeypatch):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "command",
    [
        "features s/study.csv --out s/r0.zip",
        "features s/study.csv --out s/study.csv",
        "features s --out new.csv --events s/r4.zip",
        "features e4 --out e4/EDA.csv",
        "features e4 --sensors eda --out e4/TEMP.csv",
        "features e4 --out e4/tags.csv",
        "features e4 --config my.toml --out my.toml",
        "features e4 --out soft.csv",
        "features e4/EDA.csv --out hard.csv",
        "features e4 --out M/model.json",
        "inspect e4 --figure soft.png",
        "predict M s --out s/study.csv",
        "predict M s --out M/model.json",
        "predict M e4 --out WEIGHTS",
        "export M --out M/model",
        "compare a b --out a/predictions.csv",
        "compare a b --out b/report.html",
    ],
)
def test_an_output_never_replaces_an_input_or_a_model(command, work, capsys):
    Path("soft.csv").symlink_to("e4/EDA.csv")
    Path("soft.png").symlink_to("e4/EDA.csv")
    Path("hard.csv").hardlink_to("e4/EDA.csv")
    weights = next(each for each in Path("M").glob("weights-*/*") if each.is_file())
    before = files(work)
    assert call(*command.replace("WEIGHTS", str(weights)).split()) == 2
    assert "would be lost" in capsys.readouterr().err
    assert files(work) == before


def test_functions_never_replace_a_model(work):
    before = files(work)
    for save in (Detector(small_model(), {"wrist_eda": 4}).save, lambda to: export("M", to)):
        with pytest.raises(InputError, match="belongs to a saved model"):
            save("M/model.json")
    assert files(work) == before


@pytest.mark.parametrize(
    "command",
    [
        "features s --out s/features.csv --events s/events.csv",
        "features s --out s/features.parquet",
        "predict M e4 --out e4/p.csv --episodes e4/e.csv --plot e4/p.png",
        "compare a b --out a/table.csv",
    ],
)
def test_a_command_can_write_its_own_output_again_beside_its_input(command, work):
    assert [call(*command.split()), call(*command.split())] == [0, 0]


def test_a_run_leaves_a_users_files_in_its_folder(tmp_path):
    names = [".checkpoints/epoch_90.pt", ".checkpoints/best.npz", ".thesis.docx.partial"]
    names += [".notes.20240101.partial", "seed-1/.draft.partial"]
    before = files(write(tmp_path, dict.fromkeys(names, "mine")))
    loso(small_study(), LOGISTIC, out=tmp_path)
    assert before.items() < files(tmp_path).items()
    assert len(list((tmp_path / ".checkpoints").iterdir())) == 2


@pytest.mark.parametrize("name", ["claim.json", ".lock"])
def test_a_run_refuses_a_folder_where_a_users_file_has_one_of_its_names(name, tmp_path):
    write(tmp_path, {name: '{"format": 1, "insurer": "mine"}'})
    with pytest.raises(InputError, match="--out"):
        loso(small_study(), LOGISTIC, out=tmp_path)
    assert (tmp_path / name).read_text() == '{"format": 1, "insurer": "mine"}'


def test_links_pipes_and_devices_are_written_through(work):
    assert call("features", "e4", "--out", "plain.csv") == 0
    Path("link.csv").symlink_to("elsewhere/target.csv")
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(Path("pipe").read_bytes()))
    reader.start()
    assert [call("features", "e4", "--out", out) for out in ("pipe", "link.csv")] == [0, 0]
    reader.join()
    assert (
        received == [Path("elsewhere/target.csv").read_bytes()] == [Path("plain.csv").read_bytes()]
    )
    assert Path("link.csv").is_symlink() and Path("pipe").is_fifo()


def test_a_folder_is_made_where_a_link_leads(tmp_path):
    (tmp_path / "link").symlink_to("runs/first")
    loso(small_study(), LOGISTIC, out=tmp_path / "link")
    assert (tmp_path / "runs/first/results.json").is_file()


def test_a_private_file_with_the_longest_name_can_be_replaced_and_stays_private(work):
    (out := Path("n" * 251 + ".csv")).touch(0o600)
    assert call("features", "e4", "--out", out) == 0
    assert len(pd.read_csv(out)) == 120 and stat.S_IMODE(out.stat().st_mode) == 0o600


@pytest.mark.parametrize(("code", "status"), [(errno.EINVAL, 0), (errno.EIO, 2)])
def test_a_share_that_cannot_sync_is_no_fault_but_a_failing_disk_is(
    code, status, work, monkeypatch
):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    assert call("features", "e4", "--out", "f.csv") == status
    assert call("loso", "s", "--model", "logistic", "--out", "run") == status


@pytest.mark.parametrize("out", ["n" * 300, "new/" + "n" * 300, "loop", "loop/inside", "my.toml/x"])
@pytest.mark.parametrize(
    "command", ["features e4", "loso s", "train s", "export M", "predict M e4"]
)
def test_an_impossible_name_is_refused_before_any_work(command, out, work, capsys, monkeypatch):
    monkeypatch.setattr("jaxstress.pipeline.featurise.map_recordings", None)
    Path("loop").symlink_to("loop")
    assert call(*command.split(), "--out", out) == 2
    assert "cannot be written" in capsys.readouterr().err


@pytest.mark.parametrize(("number", "release"), [(1, "an earlier"), (3, "a newer")])
def test_a_folder_of_another_release_is_named_as_such(number, release, work):
    claim = json.loads(Path("a/claim.json").read_text())
    Path("a/claim.json").write_text(json.dumps(claim | {"format": number}))
    before = files(work)
    with pytest.raises(InputError, match=f"written by {release} jaxstress"):
        loso(small_study(), LOGISTIC, out="a")
    assert files(work) == before


WRITERS = {
    "inspect e4 --figure e4/protocol.pdf": ["e4/protocol.pdf"],
    "features e4 --out f.csv --events e.csv": ["f.csv", "e.csv"],
    "predict M e4 --out p.csv --episodes e.csv --plot p.png": ["p.csv", "e.csv", "p.png"],
    "compare a b --out c.csv": ["c.csv"],
    "export M --out step": ["step", "step.json"],
    "report e4 --model M --out day.html": ["day.html", "hourly.csv", "windows.csv"],
}


@pytest.mark.parametrize("command", WRITERS)
def test_a_command_replaces_its_own_files_unless_they_were_edited(command, work, capsys):
    assert [call(*command.split()), call(*command.split())] == [0, 0]
    for path in map(Path, WRITERS[command]):
        written = path.read_bytes()
        path.write_bytes(written + b"my notes")
        before = files(work)
        assert call(*command.split()) == 2
        assert f"{path} is not an unchanged file" in capsys.readouterr().err
        assert files(work) == before
        path.write_bytes(written)

    # Without its record, a file of the right kind and content is the user's own.
    (path.parent / MANIFEST).unlink()
    assert call(*command.split()) == 2


def test_two_pages_in_one_folder_keep_their_tables(work, capsys):
    assert call("report", "e4", "--model", "M", "--out", "pages/a.html") == 0
    first = files(work / "pages")
    del first[work / "pages" / MANIFEST]
    for _ in range(2):
        assert call("report", "s/r0.zip", "--model", "M", "--out", "pages/b.html") == 0
    assert first.items() < files(work / "pages").items()
    assert "beside it are b-wear.csv, b-hourly.csv" in capsys.readouterr().out
    assert pd.read_csv("pages/b-wear.csv").recording.tolist() == ["r0"]
    assert call("features", "e4", "--out", "pages/wear.csv") == 2


def test_a_detector_moves_a_file_in_its_way_and_then_replaces_its_own(tmp_path):
    detector, path = Detector(small_model(), {"wrist_eda": 4}), tmp_path / "state"
    path.write_text("mine")
    with pytest.warns(InputWarning, match="state: yours"):
        detector.save(path)
    for _ in range(3):
        detector.push("wrist_eda", [1.0, 2.0])
        detector.save(path)
    assert [each.read_text() for each in tmp_path.glob("earlier-*/*")] == ["mine"]


@pytest.mark.parametrize("name", ["predictions.csv", "results.json", "report.html"])
def test_a_run_keeps_a_result_that_was_edited(name, work):
    Path("a", name).write_text("edited")
    with pytest.warns(InputWarning, match=name):
        loso(small_study(), LOGISTIC, out="a")
    assert Path("a/earlier-1", name).read_text() == "edited" != Path("a", name).read_text()


def test_a_job_never_moves_its_input_out_of_the_way(work, capsys):
    Path("s/study.csv").rename("s/predictions.csv")
    before = files(work)
    assert call("loso", "s/predictions.csv", "--model", "logistic", "--out", "s") == 2
    assert "is an input" in capsys.readouterr().err and before.items() <= files(work).items()
