from dataclasses import replace

import pytest

from jaxstress import Settings
from jaxstress.report.sharing import shareable, used_settings
from tests.report import builders
from tests.report.builders import render


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/ada/study/S1.csv: has gaps.", "S1.csv: has gaps."),
        ("/home/Ada King/my study/S1.csv: is in m/s.", "S1.csv: is in m/s."),
        ("Both /home/ada/a.csv and '/home/ada/b.csv' match.", "Both a.csv and 'b.csv' match."),
        ("/home/ada/a.csv repeats rest/b.csv.", "a.csv repeats rest/b.csv."),
        (r"C:\Users\Ada King\S1.csv: has gaps.", "S1.csv: has gaps."),
        (r"See (\\server\ada\S1.csv).", "See (S1.csv)."),
        ("/home/ada/study/", "study/"),
        ("/home/ada/caf\udce9.csv", r"caf\udce9.csv"),
    ],
)
def test_an_absolute_path_keeps_only_its_last_part(text, shown):
    assert shareable(text) == shown


@pytest.mark.parametrize("text", ["rest / stress", "m/s²", "aerobic/S01.zip", "https://a.org/b/c"])
def test_other_slashes_stay(text):
    assert shareable(text) == text


def test_no_part_of_the_page_names_a_folder(tmp_path):
    folder = tmp_path / "King, Augusta" / "v1.2 final"
    folder.mkdir(parents=True)
    run = builders.run([f"{folder}/S2", "S3"], name=f"{folder}/study")
    run = replace(
        run,
        settings=Settings(auxiliary=folder / "more.csv", cache=f"{folder}/mine.py:Cache"),
        warnings=(f"{folder}/S2.csv: <b>odd</b>.",),
    )
    html = render(run)
    assert not [part for part in (tmp_path.name, "Augusta", "v1.2") if part in html]
    assert "also trained on more.csv" in html and "<li>S2.csv: &lt;b&gt;odd" in html


@pytest.mark.parametrize(
    ("model", "shown", "hidden"),
    [
        ("bcsa", "cache context steps", "attx_width early_fusion moment_weights raw_rate window"),
        ("logistic", "class_balance look_back", "cache embed steps learning_rate attx_type dann"),
        ("attx", "attx_width raw_rate window steps", "cache context hidden predictor look_back"),
        ("moment", "moment_weights early_fusion dann", "attx_width heads fine_tune_steps"),
    ],
)
def test_only_the_settings_of_the_model_that_ran_are_shown(model, shown, hidden):
    settings = Settings(model=model)
    html = render(replace(builders.run(), settings=settings))
    assert all(f"<dt>{name}</dt>" in html for name in shown.split())
    assert not [name for name in hidden.split() if f"<dt>{name}</dt>" in html]
    assert used_settings(settings)["model"] == model
