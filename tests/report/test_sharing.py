from dataclasses import replace

import pytest
from pylatexenc.latex2text import LatexNodes2Text

from jaxstress import Settings, job_log
from jaxstress.report.figures import escape_text
from jaxstress.report.run.page import Report
from jaxstress.settings.resolve import select_used
from tests.report import builders
from tests.report.builders import render


@pytest.mark.parametrize("text", ["count /7", "/ba/ syllable", "/a/x", r"C:\a\x", "m/s²"])
def test_users_text_is_never_taken_for_a_path(text):
    run = builders.run([text, "S3"], classes=(text, "stress"), name=text)
    report = Report.of(replace(run, warnings=(f"The label {text} is odd.",)))
    html = report.page()
    assert f'<td class="text">{text}</td>' in html and f"The label {text} is odd." in html
    assert f"BCSA on {text}" in html and escape_text(text) == text
    latex = LatexNodes2Text().latex_to_text(report.tables["subjects"].latex())
    assert text.replace("²", "") in latex


def test_no_part_of_the_page_names_a_folder(tmp_path):
    folder = tmp_path / "King, Augusta" / "v1.2 final"
    (folder / "S2").mkdir(parents=True)
    run = replace(
        builders.run(),
        settings=Settings(auxiliary=folder / "more.csv", cache=f"{folder}/mine.py:Cache"),
        warnings=(f"{folder}/S2: <b>odd</b>, as are rest/b.csv and '{folder}/S3.csv'.",),
    )
    with job_log.open_log():
        job_log.note_input(folder / "S2")
        html = render(run)
    assert not [part for part in (tmp_path.name, "Augusta", "v1.2") if part in html]
    assert "also trained on more.csv" in html and "<dd>mine.py:Cache</dd>" in html
    assert "<li>S2: &lt;b&gt;odd&lt;/b&gt;, as are rest/b.csv and &#39;S3.csv&#39;." in html


@pytest.mark.parametrize(
    ("model", "shown", "hidden"),
    [
        ("bcsa", "cache context steps", "attx_width early_fusion moment_weights raw_rate window"),
        ("logistic", "class_balance look_back", "cache embed steps learning_rate attx_type dann"),
        ("attx", "attx_width raw_rate window steps look_back", "cache context hidden predictor"),
        ("moment", "moment_weights early_fusion dann", "attx_width heads fine_tune_steps"),
    ],
)
def test_only_the_settings_of_the_model_that_ran_are_shown(model, shown, hidden):
    settings = Settings(model=model)
    html = render(replace(builders.run(), settings=settings))
    assert all(f"<dt>{name}</dt>" in html for name in shown.split())
    assert not [name for name in hidden.split() if f"<dt>{name}</dt>" in html]
    assert select_used(settings)["model"] == model
