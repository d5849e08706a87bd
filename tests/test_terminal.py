import unicodedata
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from jaxstress.cli.printing import _view, console, print_run, print_table
from jaxstress.live.decision import Decision
from jaxstress.report.tables import TEXT, Column
from jaxstress.terminal import as_text
from tests.report import builders

NAME, SHOWN = "\x1b]0;a\x07\x9b2J\n[b]", r"\x1b]0;a\x07\x9b2J\n[b]"


def controls(text):
    return {each for each in text if unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp")}


@given(st.text(st.characters(categories=["Cc", "Cs", "Zl", "Zp"]), min_size=1))
def test_control_characters_are_spelled_as_python_spells_them(text):
    assert as_text(text) == ascii(text)[1:-1]


def test_other_text_is_unchanged():
    assert as_text("Zoë's 被験者 [1] C:\\µS") == "Zoë's 被験者 [1] C:\\µS"


def test_lines_cells_and_headings_stay_text(capsys):
    console().print(f"\n{NAME}")
    print_table([{"name": NAME}], [Column("name", NAME, TEXT)] * 2)
    printed = capsys.readouterr().out
    assert printed.startswith(f"\n{SHOWN}\n") and printed.count(SHOWN) == 5
    assert controls(printed) == {"\n"}


@pytest.fixture
def wide(monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")


def test_a_runs_names_stay_text(capsys, wide):
    run = builders.run([NAME, "S3"], classes=(NAME, "stress"), name=NAME)
    print_run(replace(run, settings=replace(run.settings, auxiliary=NAME)), Path(NAME))
    printed = capsys.readouterr().out
    assert printed.count(SHOWN) >= 5 and controls(printed) == {"\n"}


def test_the_live_views_names_stay_text(capsys, wide):
    Console().print(_view([Decision(0.0, NAME, {NAME: 1.0}, (NAME,), False)]))
    printed = capsys.readouterr().out
    assert printed.count(SHOWN) == 3 and controls(printed) == {"\n"}
