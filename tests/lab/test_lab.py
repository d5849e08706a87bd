"""The lab from end to end, on the controls alone, since each variant takes long to compile."""

import pandas as pd
import pytest

from jaxstress import InputError, Variant, cache_lab
from jaxstress.cli.main import main
from jaxstress.experiment.folds import AnyLearner
from jaxstress.lab import measurements
from jaxstress.lab.entrants import read_entrants
from jaxstress.lab.studies import measure_on_study
from jaxstress.lab.tables import NUMBERS, _compare_subjects
from jaxstress.lab.tasks import TASKS
from jaxstress.workflows import cache_lab as workflow
from tests.workflows.builders import SMALL, problem_of, small_run, small_study

QUICK = ["none", "--seeds", "1", "--steps", "60", "--difficulty", "0.1", "--contexts", ""]


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(measurements, "TEST_STREAMS", 16)
    monkeypatch.setattr(measurements, "match_state", lambda variant: variant)


def test_a_stopped_lab_goes_on_and_memory_beats_none(tmp_path, monkeypatch, capsys):
    seen, measure_on_tasks = [], workflow.measure_on_tasks

    def stopping(variant, *arguments):
        seen.append(type(variant).__name__)
        if len(seen) == 2:
            raise KeyboardInterrupt
        return measure_on_tasks(variant, *arguments)

    monkeypatch.setattr(workflow, "measure_on_tasks", stopping)
    command = ["caches", *QUICK, "--out", str(tmp_path)]
    assert [main(command), main(command)] == [130, 0]
    assert seen == ["NoMemory", "MovingMean", "MovingMean"]

    table = pd.read_csv(tmp_path / "caches.csv", keep_default_na=False)
    assert ",".join(table).startswith("variant,task,accuracy,chance,state_bytes,flops,step_us")
    accuracy = table.pivot(index="task", columns="variant", values="accuracy")
    assert set(accuracy.index) == set(TASKS) and accuracy["none"].mean() < 0.6
    assert accuracy.loc["dropout", "mean"] > 0.9
    assert (tmp_path / "report.html").read_text().count("data:image/svg+xml") == 4
    assert "simulated" in capsys.readouterr().out


def test_on_a_study_a_variant_scores_as_in_loso_and_its_twin_does_not_drift():
    *_, own, twin = read_entrants(f"{name}(embed=8,heads=2)" for name in ("score", "prefix"))
    found = measure_on_study(problem_of(small_study(), SMALL), SMALL, own, [twin], AnyLearner())
    assert [each["accuracy"] for each in found["subjects"]] == list(small_run().subjects.accuracy)
    same, shorter = found["swaps"]
    assert same["largest_drift"] < 1e-4 < shorter["mean_drift"]

    rows = pd.DataFrame(found["subjects"]).astype(NUMBERS)
    worse = {"none": 0.2, "mean": 0.1, "score": 0}
    rows = pd.concat(rows.assign(variant=n, accuracy=rows.accuracy - by) for n, by in worse.items())
    gains = _compare_subjects(rows).set_index("variant").loc["score"]
    assert (gains.gain_over_none, gains.gain_over_mean) == pytest.approx((0.2, 0.1))


@pytest.mark.parametrize(
    ("variants", "options", "words"),
    [
        (["nonsense"], {}, "nonsense"),
        ([3], {}, "is no cache"),
        ([Variant], {}, "incomplete"),
        ([], {"seeds": 0}, "seeds must be"),
        ([], {"contexts": [1]}, "context must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(variants, options, words):
    with pytest.raises(InputError, match=words):
        cache_lab(*variants, **options)
