"""Nobody is scored by a model that has learned from them, under whatever name."""

from dataclasses import replace

import numpy as np
import pytest

from jaxstress import (
    InputError,
    Settings,
    Study,
    describe,
    evaluate,
    load_model,
    loso,
    pool,
    predict,
    simulate,
    train,
)
from jaxstress.pipeline.featurise import as_study
from tests.workflows.builders import LOGISTIC, SMALL, problem_of, small_study, trials_in
from tests.workflows.builders_saved import only, small_model, visitor

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
CLASSES = "baseline=non-stress,amusement=non-stress"


def disguise(recording, subject="stranger"):
    """Another name, one sensor, fewer decimals, and no first or last samples."""
    eda = recording.signals["wrist_eda"]
    signals = {"wrist_eda": replace(eda, values=eda.values[41:-77].round(4))}
    return replace(recording, subject=subject, name="other", signals=signals, origin=None)


def visit(seed, names=("P1", "P2", "P3")):
    people = zip(simulate(len(names), 12, seed), names, strict=True)
    recordings = (replace(only(r, "wrist_eda", "wrist_temp"), subject=n) for r, n in people)
    return Study.of(recordings, f"visit{seed}")


def give_auxiliary(monkeypatch, study):
    def read(data, reading):
        return study if isinstance(data, str) else as_study(data, reading)

    monkeypatch.setattr("jaxstress.experiment.problem.as_study", read)


def test_a_copy_of_the_training_data_is_predicted_but_never_scored(tmp_path):
    small_model().save(tmp_path)
    copy = Study.of([visitor(), disguise([*small_study()][2])], "elsewhere")
    with pytest.raises(InputError, match="1 of these 2 recordings, such as other of stranger"):
        evaluate(tmp_path, copy, classes=CLASSES)
    with pytest.raises(InputError, match="1 of these 2 recordings"):
        loso(copy, Settings(start_from=tmp_path, classes=CLASSES))
    assert predict(load_model(tmp_path), copy)["p_stress"].notna().any()


def test_a_tuned_model_knows_its_own_its_auxiliary_and_its_parents_data(tmp_path, monkeypatch):
    small_model().save(tmp_path)
    give_auxiliary(monkeypatch, helpers := visit(1))
    settings = Settings(start_from=tmp_path, classes=CLASSES, auxiliary="more", fine_tune_steps=5)
    tuned = train(visitor(), replace(settings, batch=SMALL.batch))
    for recording in (visitor(), [*helpers][1], [*small_study()][1]):
        with pytest.raises(InputError, match="was trained on the samples"):
            evaluate(tuned, disguise(recording), classes=CLASSES)


def test_a_renamed_copy_is_refused_in_a_study_a_pool_and_an_auxiliary_study(monkeypatch):
    copy = Study.of([disguise([*visit(1)][1])], "copy")
    for study in (Study.of([*visit(1), *copy]), pool(visit(1), copy)):
        with pytest.raises(InputError, match=r"same samples are under .*P2 .* and .*stranger"):
            loso(study, LOGISTIC)
    give_auxiliary(monkeypatch, copy)
    with pytest.raises(InputError, match="auxiliary subject stranger"):
        loso(visit(1), replace(LOGISTIC, auxiliary="copy"))


def test_shared_names_stop_a_pool_until_they_are_explained():
    visits = [visit(1), visit(2, ("p1", "P2", "P4"))]
    with pytest.raises(InputError, match=r"P2, p1\. .*--namesakes same.*--namesakes different"):
        loso(visits, LOGISTIC)
    same, different = (pool(visits, namesakes=each) for each in ("same", "different"))
    assert {each.subject for each in same} == {f"visit1/P{n}" for n in (1, 2, 3, 4)}
    assert len({each.subject for each in different}) == 6
    assert len({each.subject for each in pool(same, visit(3), namesakes="different")}) == 7
    with pytest.raises(InputError, match="Did you mean same"):
        Settings(namesakes="sam")


def test_a_study_that_shares_people_with_two_others_joins_them():
    studies = [visit(1, ["a"]), visit(2, ["b"]), visit(3, ["c"]), visit(4, ["a", "b"])]
    subjects = {each.subject for each in pool(studies, namesakes="same")}
    assert subjects == {"visit1/a", "visit1/b", "visit3/c"}


@pytest.mark.parametrize("namesakes", ["same", "different"])
def test_a_test_persons_auxiliary_visit_does_not_train_their_fold(namesakes, monkeypatch):
    give_auxiliary(monkeypatch, visit(2, ("P3", "P9", "p1")))
    settings = replace(LOGISTIC, auxiliary="more", classes=CLASSES)
    with pytest.raises(InputError, match="auxiliary study visit2 both have"):
        problem_of(visit(1), settings)
    problem = problem_of(visit(1), settings := replace(settings, namesakes=namesakes))
    names = np.char.upper(np.array(problem.table.subjects))[problem.table.subject]
    for trial in trials_in(problem, settings):
        away = set(names[trial.test]) if namesakes == "same" else set()
        assert set(names[trial.train & problem.table.extra]) == {"P1", "P3", "P9"} - away


def test_a_copy_does_not_count_as_another_person_in_a_description():
    people = [*small_study()][:3]
    with pytest.raises(InputError, match="same samples"):
        describe(Study.of([*people, disguise(people[0])]), Settings(sensors="eda"))
