"""One case, from the check of its settings to its runs.

It has every fold of every seed and candidate, and the choice among candidates.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import product, tee
from threading import Event
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxstress import job_log
from jaxstress.background import run_beside
from jaxstress.errors import InputError, warn
from jaxstress.evaluation import splits
from jaxstress.experiment.breakdown import by_position, group_by_columns
from jaxstress.experiment.embeddings import embeddings_table, identify
from jaxstress.experiment.exclusions import rules_of
from jaxstress.experiment.explain import explain
from jaxstress.experiment.folds import run_trials, trials_of
from jaxstress.experiment.problem import Outcomes, Problem, pose_for_controls
from jaxstress.experiment.run import Run, Usage
from jaxstress.experiment.scoring import Controls, score_run
from jaxstress.features.schema import Sensor
from jaxstress.models.spec import NetworkSpec, weights_of
from jaxstress.nn.feedforward import Windowed
from jaxstress.nn.network import output_shapes
from jaxstress.pipeline.blueprint import FoldModels
from jaxstress.progress import track
from jaxstress.registry import is_own
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import Job, idle_names, resolve
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Learner, Outcome, Trial

_ONLY = {"classes": "predicts the stress index. Add --task qsi", "index": "only classifies"}
_FIXED_SCHEMES = (splits.LeaveOneSubjectOut, splits.LeaveOneGroupOut, splits.Personal)
SEARCH_SCORES = ("loss", "accuracy", "balanced_accuracy")  # on validation subjects

# Each candidate's values of the searched settings. Without a search there is one, and it is empty.
Picks = Sequence[Mapping[str, Any]]


def check_settings(settings: Settings) -> Job:
    """The job of these settings, or an `InputError` for a fault that shows without data."""
    job = resolve(settings)
    rules_of(settings.exclude)
    if isinstance(job.scheme, splits.ValidateOnSlices) and not job.scheme.validation_share:
        raise InputError(f"The split {settings.split} needs a --validation-share, such as 0.2.")
    model, objective = job.model, job.preparation.objective
    if objective.kind not in model.predicts:
        raise InputError(f"{model.title} {_ONLY[objective.kind]}, or choose another model.")
    model.check(objective)
    # Making a sensor with the job's features shows faults such as missing weights.
    features = job.preparation.features
    kind = "eda" if "eda" in features.kinds else features.kinds[0]
    sensors, network = [Sensor(kind, kind, features.features(kind))], None
    if isinstance(model, NetworkSpec):
        # A user's network on samples may ask for sensors by name, so it runs on the data's alone.
        waits = features.keeps_samples and is_own(settings.model)
        for stage in model.stages(sensors):
            network = (stage.model.network if waits else stage.model.build_trainable)(
                sensors, len(objective.names)
            )
    elif (settings.recipe, settings.personal_start) == ("personal", "general"):
        raise InputError(f"{model.title} cannot go on from a general model. Choose a network.")
    elif settings.recipe not in ("streaming", "personal"):
        raise InputError(f"{model.title} has no recipe {settings.recipe!r}. Leave it out.")
    if network and isinstance(network, Windowed) != features.keeps_samples:
        raise InputError(
            "A Windowed network needs the features samples, and no other network takes them. "
            f"Change --features for {model.title}."
        )
    needs_embeddings = job.identify or job.embeddings
    if needs_embeddings and (not network or output_shapes(network).embeddings is None):
        raise InputError(
            "--dann, --identify and --embeddings need a network with embeddings, and "
            f"{model.title} has none."
        )
    usual, own = (asdict(resolve_defaults(s)) for s in (Settings(model=settings.model), settings))
    if idle := sorted(name for name in idle_names(type(model)) if own[name] != usual[name]):
        warn(f"{model.title} has no use for these settings: {', '.join(idle)}.")
    return job


def run_case(
    problem: Problem,
    seeded: Sequence[Settings],
    learner: Learner,
    devices: Devices,
    picks: Picks = ({},),
    title: str = "Folds",
    seconds: Mapping[str, float] | None = None,
    preview: Callable[[Run, Event], None] = lambda *_: None,
) -> tuple[list[Run], Float[np.ndarray, "pick score"]]:
    """A run for each of the `seeded` settings, and each pick's mean `SEARCH_SCORES`.

    `seconds` is the time that was spent before. `preview` gets each run while it is explained.
    """
    group_by_columns(problem, seeded[0].by)  # so that a wrong column fails before the training
    started, before = time.perf_counter(), np.array([devices.trace_s, devices.compile_s])
    score = partial(
        _score_controls, pose_for_controls(problem, resolve(seeded[0]).streamed), seeded
    )
    # A user's scheme may not bear being called from two threads, so its controls come afterwards.
    with run_beside((lambda _: []) if is_own(seeded[0].split) else score) as wait_for_controls:
        kept, trained_on, scores = _train_candidates(problem, seeded, learner, picks, title)
        spent = {**(seconds or {}), "folds": (time.perf_counter() - started) / len(seeded)}
        by_seed = wait_for_controls() or score(Event())
    runs: list[Run] = []
    for settings, outcomes, counts, controls in zip(seeded, kept, trained_on, by_seed, strict=True):
        started, found = time.perf_counter(), _inspect_models(problem, settings, outcomes, devices)
        folds = tuple(counts[device] for device in range(devices.mesh.size))
        usage = Usage(devices.platform, folds, devices.mesh.devices.flat[0].device_kind)
        run = score_run(problem, settings, outcomes, controls, spent, devices=usage, **found)
        with run_beside(partial(preview, run)) as wait_for_preview:
            explanation = explain(problem, resolve(settings), outcomes, devices)
            spent["explaining"] = time.perf_counter() - started
            wait_for_preview()
        spent["tracing"], spent["compiling"] = [devices.trace_s, devices.compile_s] - before
        warnings = tuple(job_log.current().warnings)
        runs.append(replace(run, explanation=explanation, seconds={**spent}, warnings=warnings))
    return runs, scores


def _inspect_models(
    problem: Problem, settings: Settings, outcomes: Outcomes, devices: Devices
) -> dict[str, Any]:
    """The fields of a `Run` that come from its folds' models."""
    own = [resolve(replace(settings, **each.chosen)) for each in outcomes]
    models = {each.model for each in own if isinstance(each.model, NetworkSpec)}
    return {
        "identification": identify(problem, own, outcomes, devices),
        "embeddings": embeddings_table(problem, own, outcomes, devices),
        "parameters": max(map(weights_of, map(problem.build_network, models)), default=None),
        "by_position": by_position(problem, own[0].model, outcomes),
        "models": _gather_models(problem, settings, outcomes),
    }


def _score_controls(problem: Problem, seeded: Sequence[Settings], ended: Event) -> list[Controls]:
    """Each seed's controls, which change with it only where it draws the subjects."""
    from jaxstress.experiment.controls import score_controls  # scikit-learn is slow to import

    found: list[Controls] = []
    for job in map(resolve, seeded):
        scheme = splits.choose_control_scheme(job.scheme, len(problem.targets.subjects))
        same = found and isinstance(scheme, _FIXED_SCHEMES) and not scheme.train_subjects
        found.append(found[0] if same else score_controls(problem, job, ended))
    return found


def _gather_models(problem: Problem, settings: Settings, outcomes: Outcomes) -> FoldModels | None:
    """The folds' networks. Those of a paper's protocol hold for no new person, and are dropped."""
    if settings.paper_protocol or any(each.variables is None for each in outcomes):
        return None
    return FoldModels(problem.make_blueprint(settings), [*map(problem.record_training, outcomes)])


def _train_candidates(
    problem: Problem, seeded: Sequence[Settings], learner: Learner, picks: Picks, title: str
) -> tuple[list[list[Outcome]], list[Counter], Float[np.ndarray, "pick score"]]:
    """Each fold's outcome of the candidate with its own lowest validation loss.

    Scores of one fold's validation subjects never choose for another fold: they include its test
    subject. Also counts, for each seed, the folds that each device trained.
    """

    def candidates() -> Iterator[tuple[tuple[int, int, int], Trial]]:
        for (number, pick), (seed, settings) in product(enumerate(picks), enumerate(seeded)):
            job = resolve(replace(settings, **pick))
            for place, trial in enumerate(trials_of(problem, job.scheme, job.model)):
                if not (trial.test & problem.index["scored"]).any():
                    raise InputError(f"Fold {place + 1} of the split tests no labelled slice.")
                yield (number, seed, place), trial

    folds = sum(1 for each in seeded for _ in resolve(each).scheme.splits(problem.index.copy()))
    if not folds:
        raise InputError(f"The split {seeded[0].split} gives no fold.")
    to_run, to_name = tee(candidates())
    outcomes = run_trials(problem.table, (trial for _, trial in to_run), learner)
    best: list[dict[int, Outcome]] = [{} for _ in seeded]
    scores = np.zeros((len(picks), len(SEARCH_SCORES)))
    counts = [Counter[int | None]() for _ in seeded]
    for outcome in track(outcomes, title, folds * len(picks)):
        number, seed, place = next(to_name)[0]
        counts[seed][outcome.device] += 1
        if picks[number]:
            if not outcome.validation:
                raise InputError("A search needs validation subjects, and so three or more people.")
            scores[number] += [outcome.validation[name] / folds for name in SEARCH_SCORES]
        held = best[seed].get(place)
        if held is None or outcome.validation["loss"] < held.validation["loss"]:
            best[seed][place] = replace(outcome, chosen={**picks[number], **outcome.chosen})
    return [list(each.values()) for each in best], counts, scores
