import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as oracle

from jaxstress.evaluation.metrics import lower_tail, mean_roc
from jaxstress.evaluation.objectives import Classes


@given(st.integers(0, 10**6), st.sampled_from(["a stress", "stress a b", "a b", "a b c"]))
def test_detection_scores_are_scikit_learns(seed, names):
    names, random = names.split(), np.random.default_rng(seed)
    truth, chances = random.integers(0, len(names), 90), random.dirichlet([1] * len(names), 90)
    own = [names.index("stress")] if "stress" in names else [1] if len(names) == 2 else [0, 1, 2]
    pairs = [(truth == each, chances.argmax(1) == each) for each in own]
    expected = {
        "sensitivity": [oracle.recall_score(*each) for each in pairs],
        "specificity": [oracle.recall_score(*each, pos_label=False) for each in pairs],
        "precision": [oracle.precision_score(*each) for each in pairs],
    }
    found = Classes(tuple(names)).scores(truth, chances)
    assert all(found[name] == pytest.approx(np.mean(each)) for name, each in expected.items())


def test_a_ratio_of_nothing_is_missing():
    found = Classes(("calm", "stress")).scores(np.zeros(3, int), np.eye(2)[[0, 0, 0]])
    assert np.isnan([found["sensitivity"], found["precision"]]).all() and found["specificity"] == 1


def test_a_class_that_is_never_predicted_has_no_precision():
    found = Classes(("a", "b", "c")).scores(np.arange(6) // 2, np.eye(3)[[0] * 6])
    assert found["precision"] == pytest.approx(1 / 9)


def test_the_tail_of_an_error_is_its_high_end():
    scores = np.append(np.arange(21.0), np.nan)
    assert [*lower_tail(scores, "accuracy").values()] == [0, 2, 5]
    assert [*lower_tail(scores, "mae").values()] == [20, 18, 15]


@given(st.integers(0, 10**6))
def test_the_area_under_the_mean_curve_is_the_mean_auroc(seed):
    random = np.random.default_rng(seed)
    subject, positive = np.arange(600) % 3, random.random(600) < 0.3
    score = (random.normal(size=600) + positive * subject + 5 * subject).round(1)
    curve = mean_roc(subject, positive, score)
    areas = [oracle.roc_auc_score(positive[subject == n], score[subject == n]) for n in range(3)]
    area = np.trapezoid(curve.true_positive_rate, curve.false_positive_rate)
    assert area == pytest.approx(np.mean(areas), abs=0.006)


def test_groups_of_different_people_share_one_curve():
    subject = np.arange(4)
    curve = mean_roc(subject, subject > 1, np.array([0.1, 0.6, 0.4, 0.9]))
    assert (curve.subjects == 0).all() and curve.true_positive_rate[[25, 75]].tolist() == [0.5, 1]
    assert mean_roc(subject, subject > 9, subject / 4).empty
