"""From a scheme's splits to trials, and from those to the learner of each model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from jaxstress.errors import InputError, warn
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.evaluation.splits import Scheme, Split, recordings
from jaxstress.experiment.problem import Problem
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import FeatureTable
from jaxstress.models.spec import ModelSpec, NetworkSpec
from jaxstress.training.learner import Learner, Mask, Outcome, Trial, fit_estimators
from jaxstress.training.runner import Runner


@dataclass
class AnyLearner:
    """Hands each trial to the learner of its model."""

    runner: Runner = field(default_factory=Runner)

    def dealing(self, folds_per_device: int) -> "AnyLearner":
        """This learner, whose devices now take that many folds at a time. 0 is what fits."""
        self.runner.devices.folds_per_device = folds_per_device
        return self

    def __call__(self, table: FeatureTable, trials: Iterable[Trial]) -> Iterator[Outcome]:
        for is_network, alike in groupby(trials, lambda t: isinstance(t.model, NetworkSpec)):
            yield from (self.runner if is_network else fit_estimators)(table, alike)


def run_trials(table: FeatureTable, trials: Iterable[Trial], learner: Learner) -> Iterator[Outcome]:
    """An outcome per trial, as each finishes. Only one group of trials is ever held."""
    for model, alike in groupby(trials, lambda t: t.model.choose_search(table) and t.model):
        if model:
            yield from model.choose_search(table)(learner, table, list(alike))
        else:
            yield from learner(table, alike)


def trials_of(problem: Problem, scheme: Scheme, model: ModelSpec) -> Iterator[Trial]:
    """A trial per split. Test slices' targets are hidden, and extra recordings only ever train."""
    table, targets, index = problem.table, problem.targets, problem.index
    paper = problem.preparation.paper_protocol
    model.check_sensors(table.sensors)
    recording = recordings(index)
    auxiliary = table.extra & ~np.isin(table.subject, targets.subjects)
    on_grid = table.start_s % max(problem.preparation.shift, SLICE_S) == 0
    for position, given in enumerate(scheme.splits(index.copy())):
        split: Any = paper.apply_to_split(_complete(scheme, given, len(table)))
        test, fold = split.test, position if split.number is None else split.number
        unseen = test & ~split.validate & (not paper.chooses_on_test)
        hidden = np.where(unseen, UNSCORED, targets.of_fold(test))
        known = hidden != UNSCORED
        by_role = recording + np.cumsum(np.diff(test, prepend=test[:1]), dtype=np.int32)
        away = [visitor for visitor, own in problem.visitors if own in table.subject[test]]
        train = (split.train | auxiliary) & on_grid & known & ~np.isin(table.subject, away)
        trial = Trial(
            model=model,
            objective=targets.objective,
            fold=fold,
            targets=hidden,
            train=_thin_out(problem, train, [model.seed, fold]),
            validate=split.validate & ~table.extra & known,
            test=test & ~table.extra,
            others=split.others & known,
            segment=by_role if split.segment is None else np.asarray(split.segment),
            start=problem.start,
            scaled=train | index["scored"].to_numpy() if paper.fits_on_everyone else None,
            position=position,
        )
        _check(problem, scheme, trial)
        yield trial


def _thin_out(problem: Problem, train: Mask, seed: list[int]) -> Mask:
    """The training slices, without as many calm ones as `stress_share` asks."""
    if not (share := problem.preparation.stress_share):
        return train
    objective, stress = problem.targets.objective, problem.table.label == "stress"
    if objective.kind == "classes" and objective.stress:
        stress = problem.targets.values == objective.names.index(objective.stress)
    stress = train & stress
    if not stress.any():
        raise InputError("stress_share needs a class, or for the index a label, called stress.")
    calm = np.random.default_rng(seed).permutation(np.flatnonzero(train & ~stress))
    stress[calm[: round(stress.sum() * (1 - share) / share)]] = True
    return stress


def _complete(scheme: Scheme, split: Any, slices: int) -> Any:
    """A scheme's split, checked, and with all four of its masks."""
    name = type(scheme).__name__
    if not isinstance(split, Split):
        raise InputError(f"{name}.splits must yield jaxstress.evaluation.Split, not {split!r:.60}.")
    given = (split.train, split.validate, split.test, split.others)
    masks = [np.zeros(slices, bool) if each is None else np.asarray(each) for each in given]
    if any((mask.shape, mask.dtype) != ((slices,), bool) for mask in masks):
        raise InputError(f"{name} must give masks of {slices} booleans: one per row of its index.")
    train, validate, test, others = masks
    if (test & (train | validate | others)).any() or (train & validate).any():
        raise InputError(f"{name} puts a slice in two of train, validate and test. Part them.")
    return replace(split, train=train, validate=validate, test=test, others=others)


def _check(problem: Problem, scheme: Scheme, trial: Trial) -> None:
    table, objective = problem.table, trial.objective
    tested = np.unique(table.subject[trial.test])
    who = f"Subject {', '.join(table.subjects[each] for each in tested[:3])}"
    if not trial.train.any():
        raise InputError(f"A fold of {type(scheme).__name__} has no labelled slice to train on.")
    seen = table.subject[(trial.train | trial.validate) & ~trial.test]
    if not scheme.shares_subjects and np.isin(tested, seen).any():
        warn(
            f"The split {type(scheme).__name__} tests people whom it also trains on. Its scores "
            "do not hold for new people."
        )
    trained = [UNSCORED, *trial.targets[trial.train]]
    unseen = np.setdiff1d(problem.targets.values[trial.test], trained)
    for index in unseen if len(objective.names) > 1 else ():
        warn(f"{who}: no training subject of this fold has the class {objective.names[index]}.")
    for index in np.flatnonzero(table.present[trial.test].any(0) & ~trial.known_sensors(table)):
        warn(f"{who}: no training subject has {table.sensors[index].name}, so it goes unused.")
