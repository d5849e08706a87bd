"""`make results`: that it fills each table of the manual, and goes on where it stopped."""

import re
import shutil
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import jaxstress
from experiments import manual, measuring
from experiments.measuring import Measurer, Scores, open_store, read_plan
from experiments.tables import PARTS
from jaxstress.settings.sweep_file import parse_experiment
from tests.workflows.builders import small_study

PAGE = """Before.

<!--one-->

| Model | Ours | Theirs |
|---|---|---|
| `a`\\* | 0.1 [0.9] | 0.8 |
| **B, 2** | 0.2 | |

After.
"""


def test_only_measured_cells_change():
    filled = manual.fill_table(PAGE, "one", [("a", {"Ours": "0.5"}), ("B, 2", {"Ours": "0.6\\*"})])
    assert filled == PAGE.replace("0.1", "0.5").replace("0.2", "0.6\\*")


def test_each_marked_table_has_parts_and_each_part_a_table():
    texts = (page.read_text("utf-8") for page in manual.list_pages())
    marked = [name for text in texts for name in re.findall("<!--(.*)-->", text)]
    assert sorted(marked) == sorted({each.table for each in PARTS})


class Unmeasured(Exception):
    """A part needs more than the cases of an experiment's file."""


class Imagined(Measurer):
    """Gives any case that exists the same scores."""

    def score(self, study, file, name, **changes):
        assert name in [each.name for each in read_plan(file).with_settings(**changes).cases]
        metrics = ["accuracy", "balanced_accuracy"]
        columns = [start + each for each in metrics for start in ("", "control_", "validation_")]
        subjects = pd.DataFrame(np.arange(8.0)[:, None].repeat(6, 1), columns=columns)
        return Scores(defaultdict(lambda: 0.123), subjects, (), {(): 0.123})

    def measure(self, function, *arguments):
        raise Unmeasured


def test_the_cases_and_cells_that_parts_name_exist(tmp_path):
    filled = 0
    for part in PARTS:
        try:
            rows = [*part.fill(Imagined(tmp_path, tmp_path), *part.studies)]
        except Unmeasured:
            continue
        text = manual.find_page(part.table).read_text("utf-8")
        filled += manual.fill_table(text, part.table, rows) != text
    assert filled > 40


def test_a_case_scores_as_in_a_sweep_and_only_once(tmp_path, monkeypatch):
    given = {"seeds": [0, 1], "settings": {"model": "logistic", "sensors": ["eda"]}}
    monkeypatch.setattr(measuring, "read_plan", lambda _: parse_experiment(given))
    monkeypatch.setattr(Measurer, "find", lambda *_: small_study())
    scores = Measurer(tmp_path, tmp_path).score("any", "any", "default")
    assert scores.row.accuracy == jaxstress.sweep(given, small_study()).accuracy[0]
    assert scores.subjects.accuracy.mean() == pytest.approx(scores.row.accuracy)
    monkeypatch.setattr(measuring, "score_case", None)
    assert Measurer(tmp_path, tmp_path).score("any", "any", "default").row.equals(scores.row)


def test_a_store_of_other_code_is_refused(tmp_path):
    open_store(tmp_path)
    open_store(tmp_path)
    (tmp_path / "code").write_text("other")
    with pytest.raises(SystemExit, match="has changed"):
        open_store(tmp_path)


def test_the_command_mends_a_table_and_skips_one_without_data(real_data, tmp_path):
    for name in ("experiments", "docs"):
        shutil.copytree(manual.ROOT / name, tmp_path / name)
    shutil.copy(manual.ROOT / "README.md", tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "WESAD").symlink_to(real_data / "WESAD")
    right = (page := tmp_path / "docs" / "results.md").read_text("utf-8")
    page.write_text(
        manual.fill_table(right, "index-statistics", [("Cronbach's alpha", {"jaxstress": "0"})]),
        "utf-8",
    )
    command = [sys.executable, "-m", "experiments", "data", "index-statistics", "tavella"]
    done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "for lack of UBFC-Phys" in done.stdout and page.read_text("utf-8") == right
