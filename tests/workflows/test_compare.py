import shutil
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from jaxstress import InputError, InputWarning, Settings
from jaxstress.experiment.run import Run, Source
from jaxstress.storage.text_files import read_table, write_json, write_table
from jaxstress.workflows.compare import compare
from tests.cli.builders import call

SUBJECTS = ["007", "7", "NA", "=1+1", "'a", "[bold]b"]
CLASSES = ("-calm", "None")


def predictions(mistakes, classes=CLASSES):
    """Twenty slices a subject, of which the first `mistakes` are wrong."""
    return pd.DataFrame(
        {"subject": subject, "recording": "01", "start_s": 6.0 * n}
        | {"label": classes[n >= 12], "predicted": classes[(n >= 12) != (n < wrong)]}
        for subject, wrong in zip(SUBJECTS, mistakes, strict=True)
        for n in range(20)
    )


def save(frame, folder, classes=CLASSES):
    subjects = {subject: {"slices": len(rows)} for subject, rows in frame.groupby("subject")}
    data = {"name": "made up", "classes": classes}
    write_table(frame, folder / "predictions.csv")
    write_json({"format": 1, "data": data, "subjects": subjects}, folder / "results.json")
    return folder


WORSE, BETTER = predictions([2, 4, 6, 8, 10, 12]), predictions([1, 2, 3, 4, 5, 6])


@pytest.fixture
def pair(tmp_path):
    return save(WORSE, tmp_path / "worse"), save(BETTER, tmp_path / "better")


def test_a_gain_for_all_six_subjects_by_hand(pair):
    table = compare(*pair, pair[0]).set_index(["metric", "run"])
    gain, same = (table.loc["accuracy", str(folder)] for folder in pair[::-1])
    expected = {"mean": 0.825, "reference_mean": 0.65, "difference": 0.175, "effect_size": 1}
    expected |= {"p": 2 / 64, "p_holm": 4 / 64, "subjects": 6, "slices": 120}
    assert gain[list(expected)].to_dict() == pytest.approx(expected)
    assert 0.05 < gain["low"] < 0.175 < gain["high"] < 0.3
    assert (same["difference"], same["p_holm"]) == (0, 1)
    people = [rows for _, rows in BETTER.groupby("subject")]
    f1 = np.mean([metrics.f1_score(p.label, p.predicted, average="macro") for p in people])
    assert table.loc["macro_f1", str(pair[1])]["mean"] == pytest.approx(f1)


def test_a_run_in_memory_and_in_any_order_equals_its_folder(pair):
    known = {"predictions": BETTER[::-1], "data": Source("made up", True, (), CLASSES[::-1])}
    known |= {"settings": Settings(), "own": ()}
    run = Run(**{field.name: known.get(field.name) for field in fields(Run)})
    pd.testing.assert_frame_equal(compare(pair[0], run), compare(*pair).assign(run="run 2"))


def test_a_case_of_a_sweep_is_the_mean_of_its_seeds(pair, tmp_path):
    for seed, folder in enumerate(pair):
        shutil.copytree(folder, tmp_path / "case" / f"seed-{seed}")
    assert compare(pair[0], tmp_path / "case")["difference"][0] == pytest.approx(0.175 / 2)
    (tmp_path / "case/seed-1/results.json").unlink()
    with pytest.raises(InputError, match=r"seed-1 has no results\.json"):
        compare(pair[0], tmp_path / "case")


def test_only_shared_slices_are_scored(pair):
    save(BETTER.query("start_s >= 72 and subject != 'NA'"), pair[1])
    with pytest.warns(InputWarning, match="the 40 that they share"):
        row = compare(*pair).iloc[0]
    assert (row["reference_mean"], row["mean"], row["subjects"]) == (1, 1, 5)


@pytest.mark.parametrize(
    ("frame", "classes", "message"),
    [
        (predictions([0] * 6, ("a", "b")), ("a", "b"), "predicts a / b.*same task"),
        (BETTER.assign(recording="1"), CLASSES, "no slice in common"),
        (BETTER.assign(label="None"), CLASSES, "different labels to 72"),
        (BETTER.assign(predicted=""), CLASSES, "a value other than -calm / None"),
        (BETTER.assign(start_s="soon"), CLASSES, "not a number"),
        (BETTER.assign(start_s=0), CLASSES, "same slice twice"),
        (BETTER.drop(columns="label"), CLASSES, "no column label"),
        (BETTER, (), "neither classes nor"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(pair, frame, classes, message):
    save(frame, pair[1], classes)
    with pytest.raises(InputError, match=message):
        compare(*pair)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("results.json", lambda text: text[:50], "damaged"),
        ("results.json", lambda text: "[]", "damaged"),
        ("results.json", lambda text: '{"format": 1}', "damaged"),
        ("results.json", lambda text: '{"format": 3}', "format 3.*Upgrade"),
        ("predictions.csv", lambda text: "".join(text.splitlines(True)[:-1]), "cut short"),
        ("predictions.csv", lambda text: text.splitlines(True)[0], "cut short"),
        ("predictions.csv", lambda text: text[:-8], "row 121"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(pair, name, damage, message):
    path = pair[1] / name
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        compare(*pair)


def test_the_command_prints_and_writes_the_table(pair, tmp_path, capsys):
    assert call("compare", *pair, "--out", tmp_path / "table.csv") == 0
    assert "+0.175" in capsys.readouterr().out
    written = read_table(tmp_path / "table.csv")
    assert list(written["metric"]) == ["accuracy", "macro_f1", "balanced_accuracy"]


def test_the_command_needs_two_folders(pair, tmp_path, capsys):
    assert call("compare", pair[0]) == 2
    assert "two or more" in capsys.readouterr().err
    assert call("compare", pair[0], tmp_path / "absent") == 2
    assert "absent is not a folder" in capsys.readouterr().err
