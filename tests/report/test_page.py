import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress.evaluation.alarms import Onset, OnsetPoint, Watch, measure_onset
from jaxstress.experiment.run import Explanation
from jaxstress.settings.flat import Settings
from tests.report import builders
from tests.report.builders import render, summary

RUN = builders.run()


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.tags, self.sections, self.parts = [], [], []
        self.feed(render(run))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "section":
            self.sections.append(dict(attributes)["id"])

    def handle_data(self, data):
        if self.lasttag != "style":
            self.parts.append(data)


def test_the_page_gives_the_headline_the_controls_and_the_worst_subject():
    text = Page(replace(RUN, metrics=RUN.metrics | {"accuracy": summary(0.875)})).text
    behind = 100 * (0.98 - RUN.subjects["balanced_accuracy"].mean())
    assert "Accuracy 0.875 0.855–0.895" in text
    assert "Clock only" + " 0.980 (0.980–0.980)" * 3 in text
    assert f"began. The model is {behind:.1f} points behind in balanced accuracy" in text
    assert "Published BCSA 0.903 0.872 –" in text


def test_the_worst_subject_is_named_by_both_accuracies():
    scores = RUN.subjects.assign(accuracy=[0.7, 0.8, 0.9], balanced_accuracy=[0.7, 0.8, 0.5])
    run = replace(RUN, subjects=scores)
    assert "the worst is S4, at 0.500. By accuracy it is S2, at 0.700." in Page(run).text
    assert run.worst_subjects == {"balanced_accuracy": "S4", "accuracy": "S2"}


def test_importance_is_shown_in_balanced_accuracy_with_what_was_sampled():
    found = replace(RUN.explanation, notes=("Only some slices were used.",))
    text = Page(replace(RUN, explanation=found)).text
    assert "Balanced accuracy lost without a sensor wrist_temp 15.0" in text
    assert "Only some slices were used." in text


def test_an_alarm_that_is_always_on_shows_its_share_beside_its_count():
    always = Watch(np.ones(20), np.arange(20) % 10 > 4, [(0, 30)])
    text = Page(replace(RUN, onset=measure_onset([always]))).text
    assert "0.0 false alarms an hour, and the alarm is on for 100% of the time" in text
    assert "0.10 0.0 100%" in text and "0.95 0.0 100%" in text


def test_a_model_with_other_features_has_its_own_paper_and_says_what_the_control_sees():
    data = replace(RUN.data, sensors=builders.WRIST[1:])
    text = Page(replace(RUN, data=data, settings=Settings(model="svm"), explanation=None)).text
    assert "Published SVM 0.927 – –" in text and "Ninh" in text and "Powell" not in text
    assert "not those of the model" in text and "same features" in Page(RUN).text


def test_a_confusion_row_is_a_true_class():
    text = Page(replace(RUN, confusion=[[3000, 1000], [0, 0]])).text
    assert "non-stress stress 1,000 25.0% stress non-stress 0 –" in text


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": replace(RUN.data, simulated=True)}, "Simulated data."),
        ({"settings": Settings(calibration=60)}, "on each person. The model was given 60 s"),
        (
            {"settings": Settings(recipe="personal")},
            "split by time. These figures do not hold for a new",
        ),
        ({"settings": Settings(test_subjects=2)}, "Repeated hold-out: each fold tests 2 subjects"),
        ({"settings": Settings(auxiliary="other.csv")}, "also trained on other.csv"),
    ],
)
def test_what_flatters_a_figure_is_said_before_it(change, words):
    assert words in Page(replace(RUN, **change)).text.partition("Accuracy")[0]
    assert words not in Page(RUN).text


@pytest.mark.draws
def test_absent_parts_leave_no_empty_section():
    assert {"onset", "subsets", "importance", "attention"} < set(Page(RUN).sections)
    bare = Page(replace(RUN, onset=None, explanation=Explanation((), {}, {}, {}, None))).sections
    assert " ".join(bare) == "headline controls subjects confusion timeline methods settings"


@pytest.mark.draws
def test_missing_numbers_are_never_printed_or_drawn():
    silent = Onset(1, 0.5, (OnsetPoint(0.5, 0.0, 0.0, None, 0.0, 0.0),))
    run = replace(
        RUN,
        subjects=RUN.subjects.assign(auroc=[np.nan, 0.9, 0.9]),
        timeline=RUN.timeline.assign(p_stress=np.nan),
        onset=silent,
        explanation=replace(
            RUN.explanation, sensor_importance={"balanced_accuracy": {"wrist_acc": np.nan}}
        ),
    )
    text = Page(run).text
    assert not re.search(r"\b(nan|inf|None)\b", text)
    assert "catches 0% of 1 stress episode." in text


def test_one_subject_gets_no_interval_and_no_worst():
    text = Page(builders.run(["S2"])).text
    assert "bootstrap" not in text
    assert "worst" not in text


def test_the_metric_that_suits_the_balance_of_classes_leads():
    for confusion, first in ([[40, 10], [5, 45]], "Accuracy"), ([[80, 0], [20, 0]], "Balanced"):
        text = Page(replace(RUN, confusion=confusion)).text
        assert text.partition("slices of 6 s. ")[2].startswith(first)


def named(name):
    classes, sensors = (name, "stress", "rest"), (name, "eda")
    run = builders.run([name, "S3"], 21, classes, sensors, name)
    return replace(
        run, settings=Settings(task=name), timeline=run.timeline.assign(recording=f"{name}.csv")
    )


@given(st.lists(st.sampled_from(["<b>", "</svg>", '"><i>', "'", "&lt;", "{{7}}", "é"]), min_size=1))
def test_users_text_stays_text(parts):
    name = "".join(parts)
    page = Page(named(name))
    assert page.tags == Page(named("plain")).tags
    assert f"BCSA on {name}" in page.text


@pytest.mark.draws
def test_a_large_study_makes_a_page_that_can_be_mailed():
    subjects, sensors = [f"S{n}" for n in range(70)], tuple(f"sensor_{n}" for n in range(12))
    html = render(builders.run(subjects, 1300, ("a", "b", "c", "d"), sensors))
    assert "Only the first 60 subjects are drawn" in html and "the 40 worst subjects" in html
    assert "best 100 of 4,095 subsets" in html
    assert len(html) < 6_000_000
