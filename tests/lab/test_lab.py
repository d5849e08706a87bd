"""The lab from end to end, on the controls alone, since each variant takes long to compile."""

import inspect

import numpy as np
import pandas as pd
import pytest

from jaxstress import InputError, Settings, Variant, cache_lab
from jaxstress.cli.main import main
from jaxstress.experiment.folds import AnyLearner
from jaxstress.lab import measurements
from jaxstress.lab.entrants import read_entrants
from jaxstress.lab.studies import measure_on_study
from jaxstress.lab.tables import NUMBERS, _compare_subjects
from jaxstress.workflows import cache_lab as workflow
from tests.workflows.builders import SMALL, problem_of, small_run, small_study

QUICK = ["none", "--seeds", "1", "--steps", "60", "--difficulty", "0.1", "--contexts", ""]


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(measurements, "TEST_STREAMS", 16)
    monkeypatch.setattr(measurements, "match_state", lambda variant: variant)
    store = tmp_path_factory.mktemp("labs")
    monkeypatch.setattr(workflow, "store_folder", lambda name: store)


def echo(random, lags):
    """Which sign was shown?"""
    inputs, sign = np.zeros((1 + lags, 12)), random.integers(2)
    inputs[0, 0] = 2 * sign - 1
    return inputs, np.ones((1 + lags, 2)), [-1] + [sign] * lags, range(1 + lags)


def test_a_stopped_lab_goes_on_and_a_later_one_keeps_its_controls(tmp_path, monkeypatch, capsys):
    seen, score_on_tasks = [], measurements.score_on_tasks

    def stopping(variant, **arguments):
        seen.append(type(variant).__name__)
        if len(seen) == 2:
            raise KeyboardInterrupt
        return score_on_tasks(variant, **arguments)

    monkeypatch.setattr(measurements, "score_on_tasks", stopping)
    (tmp_path / "own_task.py").write_text(f"import numpy as np\n{inspect.getsource(echo)}")
    command = ["caches", *QUICK, "--tasks", "dropout", f"{tmp_path}/own_task.py:echo", "--out"]
    assert [main([*command, str(tmp_path / out)]) for out in "aab"] == [130, 0, 0]
    assert seen == ["NoMemory", "MovingMean", "MovingMean"]

    table = pd.read_csv(tmp_path / "b/caches.csv", keep_default_na=False)
    assert ",".join(table).startswith("variant,task,accuracy,chance,state_bytes,flops,step_us")
    scores = table.pivot(index="task", columns="variant", values="score")
    assert set(scores.index) == {"dropout", "echo"} and scores["none"].mean() < 0.2
    assert scores.loc["dropout", "mean"] > 0.8 and scores.loc["echo", "mean"] > 0.3
    page, printed = (tmp_path / "b/report.html").read_text(), capsys.readouterr().out
    assert page.count("data:image/svg+xml") == 4 and "Which sign was shown?" in page
    assert "simulated" in printed
    assert all(f"{scores.loc['echo', 'mean']:.2f}" in each for each in (page, printed))


def test_forecasts_are_written_beside_their_controls(tmp_path):
    options = {"seeds": 1, "steps": 60, "difficulty": 0.1, "contexts": [], "tasks": ["dropout"]}
    cache_lab(
        "none", out=tmp_path, forecast=small_study(), settings=Settings(sensors="temp"), **options
    )
    table = pd.read_csv(tmp_path / "forecast.csv", keep_default_na=False)
    assert ",".join(table).startswith("variant,horizon_s,skill,low,high,p,")
    assert [*table.variant.unique()] == ["none", "mean", "ridge", "ridge-slow"]
    assert [*table.horizon_s[:3]] == [6, 60, 300] and (table.skill[:3] == 0).all()
    assert "Forecasting simulated" in (tmp_path / "report.html").read_text()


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
        ([], {"tasks": ["nonsense"]}, "no task"),
        ([], {"tasks": [lambda random, lags: echo(random, lags)[:3]]}, "gives no trial"),
        ([], {"tasks": [lambda random, lags: echo(random, 3)]}, "asks nothing"),
        ([], {"contexts": [1]}, "context must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(variants, options, words):
    with pytest.raises(InputError, match=words):
        cache_lab(*variants, **options)
