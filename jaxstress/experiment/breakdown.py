"""A run's scores within groups of slices: by label, condition, covariate or place in the stream."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxstress.errors import InputError, choose, warn
from jaxstress.evaluation.metrics import summarise, with_interval
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.evaluation.splits import tidy_groups
from jaxstress.experiment.problem import Outcomes, Problem
from jaxstress.experiment.run import ByPosition, Span
from jaxstress.features.schema import SLICE_S
from jaxstress.models.spec import ModelSpec, NetworkSpec
from jaxstress.training.batches import find_positions
from jaxstress.training.learner import Outcome
from jaxstress.training.runner import choose_lengths

# The groupings that every run has. No user's column can have one of these names.
LABEL, CONDITION, LOOK_BACK = "label", "condition", "look_back_s"
STEADY, CROSSING = "within one label", "across a change of label"
NO_VALUE = "(none)"
MAX_GROUPS = 50
# A column of more different numbers than this, such as age, is cut into thirds of the people.
MAX_NUMBERS = 10

# Each subject's count of `slices` and scores, on the rows that a mask keeps.
Scoring = Callable[[Bool[np.ndarray, " row"]], pd.DataFrame]


def group_by_columns(problem: Problem, by: Sequence[str]) -> dict[str, pd.Categorical]:
    """Each slice's group by each of those columns. A column that cannot be used is refused."""
    index, found = problem.index, {}
    offered = dict.fromkeys(["study", "recording", LABEL, *problem.table.details])
    for name in by:
        choose("column for --by", name, offered)
        if name not in (LABEL, CONDITION):
            found[name] = _group_values(index[name].where(index["scored"]), index["subject"])
            if (count := len(found[name].categories)) > MAX_GROUPS:
                raise InputError(
                    f"The column {name} of {problem.study.name} has {count} values, and --by takes "
                    f"{MAX_GROUPS} at most. Add a column that groups them."
                )
    return found


def breakdown(
    problem: Problem, by: Sequence[str], slices: Int[np.ndarray, " row"], scoring: Scoring
) -> pd.DataFrame:
    """A row per group: `by`, `value`, `subjects`, `slices`, and each mean with its 95% interval."""
    rows = []
    for name, groups in _list_groupings(problem, by):
        own = groups[slices].remove_unused_categories()
        if len(own.categories) > MAX_GROUPS:
            warn(f"There are over {MAX_GROUPS} values of {name}, so they are not scored apart.")
            continue
        for value in own.categories:
            scores = scoring(own == value)
            row = {"by": name, "value": value, "subjects": len(scores)}
            row["slices"] = int(scores.pop("slices").sum())
            for metric, column in scores.items():
                row |= with_interval(metric, summarise(column), column.count())
            rows.append(row)
    return pd.DataFrame(rows)


def crosses_a_change(
    label: Shaped[np.ndarray, " slice"], recording: Int[np.ndarray, " slice"], look_back_s: float
) -> Bool[np.ndarray, " slice"]:
    """The slices whose features also see time with another label, or with none."""
    changes = np.flatnonzero((label[1:] != label[:-1]) | (np.diff(recording) != 0)) + 1
    began = np.maximum.accumulate(np.bincount(changes, changes, len(label))).astype(int)
    within = (began > 0) & (recording[began - 1] == recording)
    return within & (np.arange(len(label)) - began < math.ceil(look_back_s / SLICE_S) - 1)


def _list_groupings(problem: Problem, by: Sequence[str]) -> Iterator[tuple[str, pd.Categorical]]:
    table = problem.table
    yield LABEL, pd.Categorical(table.label, pd.unique(table.label))
    if CONDITION in table.details:
        yield CONDITION, pd.Categorical(table.condition, pd.unique(table.condition))
    if not problem.preparation.paper_protocol.trims:
        crossing = crosses_a_change(table.label, table.recording, problem.index[LOOK_BACK].max())
        yield LOOK_BACK, pd.Categorical.from_codes(crossing * 1, [STEADY, CROSSING])
    yield from group_by_columns(problem, by).items()


def _group_values(values: pd.Series, subject: pd.Series) -> pd.Categorical:
    values = tidy_groups(values)
    if not pd.api.types.is_numeric_dtype(values):
        groups = pd.Categorical(values)
    elif values.nunique() <= MAX_NUMBERS:
        groups = pd.Categorical(values).rename_categories("{:.15g}".format)
    else:
        once_a_person = values[~pd.concat([subject, values], axis=1).duplicated()]
        edges = once_a_person.quantile([1 / 3, 2 / 3], interpolation="lower").to_numpy()
        third = pd.Series(np.searchsorted(edges, values)).where(values.notna())
        ranges = values.groupby(third).agg(["min", "max"])
        names = [f"{low:.15g} to {high:.15g}" for low, high in ranges.to_numpy()]
        groups = pd.Categorical(third).rename_categories(names)
    return groups.set_categories(dict.fromkeys([*groups.categories, NO_VALUE])).fillna(NO_VALUE)


def by_position(problem: Problem, model: ModelSpec, outcomes: Outcomes) -> ByPosition | None:
    """Accuracy by position in the stream, or None without memory.

    Labels follow the clock, so accuracy varies by position for any model. Harm is therefore judged
    against the same model on the same slices, with its cache emptied at each trained length.
    """
    if not isinstance(model, NetworkSpec):
        return None
    last = model.stages(problem.table.sensors)[-1]
    network = problem.build_network(last.model)
    if network.reach == 1:
        return None
    trained = choose_lengths(network, last).slices
    slices = pd.concat(_mark_correct(problem, each) for each in outcomes)
    doublings = np.ceil(np.log2(slices.pop("position") // trained + 1)).astype(int)
    spans = tuple(
        Span(trained * 2**step // 2 * (step > 0), trained * 2**step, len(own), *own.mean().tolist())
        for step, own in slices.groupby(doublings.to_numpy())
    )
    return ByPosition(trained, spans)


def _mark_correct(problem: Problem, outcome: Outcome) -> pd.DataFrame:
    """Whether each scored slice is right. The stress index is right if its stratum is."""
    objective = problem.targets.objective
    truth = problem.targets.of_fold(outcome.tested)[outcome.tested]
    scored = (truth != UNSCORED) & problem.table.present[outcome.tested].any(1)
    columns = {
        name: objective.strata(objective.decide(getattr(outcome, name)[scored]))
        == objective.strata(truth[scored])
        for name in ("estimates", "restarted")
        if getattr(outcome, name) is not None
    }
    return pd.DataFrame({"position": find_positions(outcome.segment)[scored], **columns})
