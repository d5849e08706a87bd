import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from jaxstress import Settings
from jaxstress.experiment.run import Inputs
from jaxstress.features.kinds import KINDS, temp
from jaxstress.models import MODELS
from jaxstress.report.methods import REFERENCES, Methods, Sentence, signal_sentences
from jaxstress.report.names import spell_out
from jaxstress.report.run.page import methods_of
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, Table, latex_text
from reference.pages import features
from tests.report import builders
from tests.workflows.builders import save_run

HOSTILE = r"[a] \input{x} 50% & $1 #2 _b ^c ~d <e> |f *g `h µS ≥ β"


def typeset(folder):
    """Typeset all LaTeX files of the folder, and return the bibliography."""
    parts = "".join(f"\\input{{{p.relative_to(folder)}}}" for p in folder.rglob("*.tex"))
    (folder / "all.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
        + parts
        + r"\bibliographystyle{plain}\bibliography{references}\end{document}"
    )
    for command in (["pdflatex", "-halt-on-error", "-draftmode", "all"], ["bibtex", "all"]):
        done = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout[-2000:]
    return (folder / "all.bbl").read_text()


def test_a_cell_has_its_form_and_its_interval():
    rows = {"x": [-0.0001, np.nan], "x_low": [-0.2, 0], "x_high": 0.1, "p": [1e-5, 0.5], "n": 1200}
    columns = [Column("x", "", ".2f"), Column("p", "", P_VALUE), Column("n", "", COUNT)]
    assert Table("t", "", pd.DataFrame(rows), columns).cells() == [
        ["0.00 (-0.20 to 0.10)", "< 0.001", "1,200"],
        ["–", "0.500", "1,200"],
    ]


@given(st.text(r"\{}$&%#_^~[]ab -1", max_size=20))
def test_latex_gets_no_command_from_users_text(text):
    rest = latex_text(text).replace("$-$", "")
    for own in ("textbackslash", "textasciitilde", "textasciicircum"):
        rest = rest.replace(f"{{\\{own}}}", "")
    for own in "&%$#_{}":
        rest = rest.replace(f"\\{own}", "")
    assert not set(rest.replace("{[}", "").replace("{]}", "")) & set(r"\{}$&%#_^~[]")


@given(st.text(r"\*_`[]()<>&;~!ab", min_size=1, max_size=20))
def test_markdown_prints_users_text_as_it_is(text):
    paragraph = Methods([Sentence(f"On {text}")]).markdown().split("\n\n")[1]
    (inline,) = MarkdownIt().parseInline(paragraph)
    assert [(each.type, each.content) for each in inline.children] == [("text", f"On {text}.")]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_typesets_every_table_and_the_methods(tmp_path):
    save_run(builders.run([HOSTILE, "S3"], classes=(HOSTILE, "stress"), name=HOSTILE), tmp_path)
    long = pd.DataFrame({"a": [HOSTILE, "*a", "[b"] * 33})
    (tmp_path / "long.tex").write_text(Table("t", "µS", long, [Column("a", "", TEXT)]).latex())
    (tmp_path / "signals.tex").write_text(Methods([*signal_sentences(KINDS)]).latex())
    assert "Wilcoxon" in typeset(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_the_methods_of_a_kind_are_the_words_of_the_reference(kind):
    reference = " ".join(" ".join(features()).replace("`", "").replace("\\", "").split())
    sentences = [*signal_sentences([kind])]
    assert f"## {kind} {sentences[0].text}." in reference
    for text, cites in sentences:
        assert text in reference
        assert {*re.findall(r"\b(?:19|20)\d\d\b", text)} <= {REFERENCES[n].year for n in cites}


def test_a_work_that_a_docstring_names_is_cited_once(monkeypatch):
    text = "Heat is `kept` after Kleckner et al. (2018). The 0.5 Hz band is Powell's.\n\nMore."
    monkeypatch.setattr(temp, "__doc__", text)
    methods = Methods([*signal_sentences(["temp"])])
    assert methods.paragraph == (
        "Heat is kept after Kleckner et al. (2018). The 0.5 Hz band is Powell's (Powell, 2024)."
    )
    assert r"\cite{kleckner}" in methods.latex() and "@misc{kleckner," in methods.bibtex()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("wrist_bvp.rmssd_60s", "Wrist pulse: RMSSD, 60 s"),
        ("chest_eda.mean_6s", "Chest EDA: skin conductance, 6 s"),
        ("emg_zygo.power_0_50_6s", "EMG zygo: power at 0–50 Hz, 6 s"),
        ("fnirs", "fNIRS"),
    ],
)
def test_sensors_and_features_have_readable_names(name, words):
    assert spell_out(name) == words


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        ({"steps": 77, "context": 9}, ["77 steps", "context = 9", "Powell, 2024"], ["up to"]),
        ({"model": "logistic"}, ["No test slice"], ["AdamW", "context", "Powell"]),
        ({"calibration": 60, "calibration_method": "z-score"}, ["first 60 s", "and SD"], []),
        ({"focal_gamma": 2, "dann": 1}, ["Lin et al., 2017", "Ganin"], ["cross-entropy"]),
        ({"split": "k-fold", "folds": 3}, ["k-fold", " 3 "], ["leave-one-subject-out"]),
        ({"paper_protocol": "fit-on-everyone"}, ["no new person"], ["No test slice"]),
    ],
)
def test_the_methods_follow_the_settings(settings, said, unsaid):
    text = methods_of(replace(builders.run(), settings=Settings(**settings))).paragraph
    assert [each for each in said if each not in text] == []
    assert [each for each in unsaid if each in text] == []


def test_the_methods_state_the_rules_of_the_sensors_in_use():
    run = replace(builders.run(), inputs=Inputs(9, 60, {}, ("study",), kinds=("bvp", "eda")))
    methods = methods_of(run)
    rules = ["0.7 to 3.7 Hz", "0.01 µS", "0.04 to 0.15 Hz", "Lipponen and Tarvainen (2019)"]
    assert [each for each in rules if each not in methods.paragraph] == []
    assert "QRS" not in methods.paragraph and {"lipponen", "kleckner"} <= {*methods.cited}
    other = methods_of(replace(run, settings=Settings(model="fusion-net", features="fusion-net")))
    assert "neurokit2" in other.cited and "0.01 µS" not in other.paragraph


def test_the_methods_state_no_number_that_a_search_replaced():
    run = builders.run()
    run = replace(run, subjects=run.subjects.assign(chosen_learning_rate=0.01))
    text = methods_of(run).paragraph
    assert "0.003" not in text and "chose its own learning_rate" in text


@pytest.mark.parametrize("name", [name for name in MODELS if name != "external"])
def test_every_model_cites_a_known_work(name):
    assert MODELS[name].cites and set(MODELS[name].cites) <= set(REFERENCES)
