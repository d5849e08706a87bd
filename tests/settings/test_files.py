from pathlib import Path

import pytest

from jaxstress.settings.files import read_settings
from jaxstress.settings.sweep_file import read_experiment

CASES = [
    ("auxiliary", "more/study.csv", "plans/more/study.csv"),
    ("auxiliary", "/data/study.csv", "/data/study.csv"),
    ("start-from", "model", "plans/model"),
    ("start_from", "~/model", "/home/me/model"),
    ("start_from", "pretrained:wrist", "pretrained:wrist"),
    ("start_from", "", ""),
    ("moment_weights", "weights", "plans/weights"),
    ("moment_weights", "AutonLab/MOMENT-1-base", "AutonLab/MOMENT-1-base"),
    ("cache", "mine.py:Cache", "plans/mine.py:Cache"),
    ("model", "../mine.py:Net", "plans/../mine.py:Net"),
    ("cache", "mine:Cache", "mine:Cache"),
    ("split", "site.py", "site.py"),
]


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", "/home/me")
    Path("plans/weights").mkdir(parents=True)
    return Path("plans/plan.toml")


@pytest.mark.parametrize(("key", "written", "wanted"), CASES)
def test_a_path_counts_from_the_file_that_holds_it(key, written, wanted, plan):
    name, line = key.replace("-", "_"), f"{key} = '{written}'"
    for text in (line, f"[settings]\n{line}"):
        plan.write_text(text)
        assert getattr(read_settings(plan), name) == wanted
    for text in (f"[settings]\n{line}", f"[[case]]\n{line}", f"[compare]\n{key} = ['{written}']"):
        plan.write_text(text)
        assert getattr(read_experiment(plan).cases[0].settings, name) == wanted


def test_so_do_data_and_searched_code_but_a_cases_name_stays(plan):
    plan.write_text(
        "data = ['a', '~/b']\n[compare]\nstart_from = ['m']\n[search]\ncache = ['kv', 'mine.py:C']"
    )
    found = read_experiment(plan)
    assert found.data == [Path("plans/a"), Path("/home/me/b")]
    assert found.picks == [{"cache": "kv"}, {"cache": "plans/mine.py:C"}]
    assert found.cases[0].name == "m"
