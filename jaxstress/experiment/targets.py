"""From labels to the classes of a task, or to the stress index."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int, Shaped

from jaxstress.data.formats.spellings import BINARY_CLASSES, spelling_key
from jaxstress.data.labels import is_rest
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.recording import Stretch, Study, Task
from jaxstress.errors import InputError, choose, warn
from jaxstress.evaluation.objectives import UNSCORED, Classes, Index, Objective
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import FeatureTable
from jaxstress.psychometrics.index import fit_index
from jaxstress.settings.flat import BINARY, OWN_LABELS, class_map
from jaxstress.settings.resolve import Preparation
from jaxstress.training.learner import Mask


@dataclass(frozen=True, eq=False)
class Targets:
    """A class index per slice, or `UNSCORED`, and the subjects who have any scored slice.

    For the stress index, `values` are those of the whole study's index, and `rows` says which of
    the questionnaire's rows rates each slice. Without those two, all folds share the `values`.
    """

    objective: Objective
    class_of: Mapping[str, str]
    values: Shaped[np.ndarray, " slice"]
    subjects: list[int]
    questionnaire: Questionnaire | None = None
    rows: Int[np.ndarray, " slice"] | None = None
    linear: bool = False

    def of_fold(self, test: np.ndarray) -> Shaped[np.ndarray, " slice"]:
        """The values of a fold, whose index is fitted without the subjects of the `test` slices."""
        if self.questionnaire is None or self.rows is None:
            return self.values
        people, rated = self.questionnaire.subjects, self.rows != UNSCORED
        held_out = people[self.rows[test][rated[test]]]
        fitted = fit_index(self.questionnaire, ~np.isin(people, held_out), linear=self.linear)
        index = fitted(self.questionnaire)
        levels = np.nan_to_num(index[self.rows], nan=UNSCORED)
        return np.where(rated, levels, self.values).astype(np.float32)


def own_task(study: Study, how: Preparation) -> Task | None:
    """The dataset's task of that name. None where the study's labels make the classes."""
    if isinstance(how.objective, Index):
        if study.questionnaire is None:
            raise InputError(
                f"{study.name} has no questionnaire to make a stress index from. Use WESAD, or put "
                "a questionnaire.csv beside the study.csv."
            )
        return None
    if how.task == OWN_LABELS:
        return None
    if study.tasks:
        task = choose(f"{study.name} task", how.task or BINARY, study.tasks)
        if not (others := sorted({*class_map(how.classes).values()} - {*task.classes})):
            return task
        if how.task not in (None, BINARY):
            raise InputError(
                f"The task {how.task} has the classes {', '.join(task.classes)}, and not "
                f"{', '.join(others)}. Use those in --classes, or leave out the task."
            )
    if how.task not in (None, BINARY):
        raise InputError(f"{study.name} uses its own labels as classes. Leave out the task.")
    return None


def targets_of(
    study: Study, table: FeatureTable, how: Preparation, least_classes: int = 2
) -> Targets:
    """What each slice should be called. Training needs two classes, and scoring only one."""
    if isinstance(how.objective, Index):
        return _index_targets(study, table, how)
    labels = sorted(set(table.label) - {""})
    task = own_task(study, how)
    if how.classes or (study.parts and task):
        task = _map_classes(study, table, class_map(how.classes), task)
    task = task or Task(tuple(labels), {label: label for label in labels})
    if len(task.classes) > 2 and how.task == BINARY:
        raise InputError(
            f"The task binary needs two classes, but {study.name} has the labels "
            f"{', '.join(task.classes)}. Map them to two with --classes, or leave out the task to "
            "keep them all."
        )
    index = {label: task.classes.index(name) for label, name in task.class_of.items()}
    values = np.array([index.get(label, UNSCORED) for label in table.label], np.int32)
    values[_find_ignored(study, table, how.ignore)] = UNSCORED

    blind = (values != UNSCORED) & ~table.present.any(1)
    if blind.any() and not how.calibration:
        warn(f"{study.name}: {blind.sum()} labelled slices have no usable sensor and go unscored.")
    values[blind] = UNSCORED

    found = [task.classes[each] for each in np.unique(values[values != UNSCORED])]
    if len(found) < least_classes:
        has = f"labelled slices of {found[0]} only" if found else "no labelled slice to score"
        needs = ", and at least two classes are needed" * (least_classes > 1)
        raise InputError(
            f"{study.name} has {has}{needs}. Label stretches of 6 s or more, as in a study.csv. "
            "`jaxstress predict` needs no labels."
        )
    subjects = [
        subject
        for subject, name in enumerate(table.subjects)
        if _has_labels(f"{study.name}: subject {name}", values[table.subject == subject], task)
    ]
    return Targets(Classes(task.classes), task.class_of, values, subjects)


def leave_unlabelled(study: Study, table: FeatureTable, how: Preparation) -> Targets:
    """The targets of a study whose labels, if it has any, are not read."""
    values = np.full(len(table), UNSCORED, np.int32)
    return Targets(Classes(()), {}, values, [*range(len(table.subjects))])


def _find_ignored(study: Study, table: FeatureTable, names: Sequence[str]) -> Mask:
    ignored = np.zeros(len(table), bool)
    for name in names:
        cells, key = (table.label, table.condition), spelling_key(name)
        alike = [each for each in {*cells[0], *cells[1]} if spelling_key(each) == key]
        if not alike:
            warn(f"{study.name} has no condition or label {name}, which --ignore names.")
        ignored |= np.isin(cells, alike).any(0)
    return ignored


def _map_classes(
    study: Study, table: FeatureTable, given: Mapping[str, str], task: Task | None
) -> Task:
    """The task with the classes that the user has `given` to labels.

    Any other label keeps the class that is named as it is or, in a pool, that its dataset gives it.
    """
    named, labels = set(given.values()), sorted({*table.label} - {""})
    own = BINARY_CLASSES if named <= set(BINARY_CLASSES) else tuple(sorted(named))
    classes = task.classes if task else own
    if study.parts and task:
        kept = task.class_of
        # A dataset's task leaves labels out on purpose, so only the other parts are warned of.
        checked = {p.name: table.label[table.study == p.name] for p in study.parts if not p.tasks}
    else:
        kept, checked = {name: name for name in classes}, {study.name: table.label}
    known = {spelling_key(label): name for label, name in kept.items()} | dict(given)
    class_of = {each: known[key] for each in labels if (key := spelling_key(each)) in known}
    if absent := sorted(given.keys() - set(map(spelling_key, labels))):
        warn(
            f"{study.name} has no label {', '.join(absent)}, which --classes names. Its labels "
            f"are {', '.join(labels) or 'none'}."
        )
    for name, found in checked.items():
        if others := ", ".join(sorted({*found} - {"", *class_of})):
            warn(
                f"{name}: {others} is none of the classes {', '.join(classes)}. As --classes "
                f"gives no class to {others}, it goes unscored."
            )
    return Task(classes, class_of)


def put_reference_first(targets: Targets, table: FeatureTable, study: Study) -> Targets:
    """The targets with two classes whose names tell nothing in the order that people meet them.

    The second is the positive one, and most protocols begin with their reference.
    """
    names = targets.objective.names
    if len(names) != 2 or targets.objective.stress or any(map(is_rest, names)):
        return targets
    scored = np.flatnonzero((targets.values != UNSCORED) & ~table.extra)
    firsts = scored[np.unique(table.subject[scored], return_index=True)[1]]
    first, second = names[:: -1 if targets.values[firsts].mean() > 0.5 else 1]
    warn(
        f"{study.name}: neither {first} nor {second} is known as a rest or a stress. Half or more "
        f"of the people begin with {first}, so sensitivity is of {second}. To choose, use "
        f"--classes {first}=non-stress,{second}=stress, or the reverse."
    )
    return in_order_of((first, second), targets, study)


def in_order_of(classes: Sequence[str], targets: Targets, study: Study) -> Targets:
    """The targets as indices into another study's classes."""
    check_classes(classes, targets.objective.names, study)
    if isinstance(targets.objective, Index):
        return targets
    order = np.array([classes.index(name) for name in targets.objective.names], np.int32)
    values = np.where(targets.values == UNSCORED, UNSCORED, order[targets.values])
    return replace(targets, objective=Classes(tuple(classes)), values=values)


def check_classes(known: Sequence[str], classes: Sequence[str], study: Study) -> None:
    if unknown := [name for name in classes if name not in known]:
        remedy = "Choose a --task with those" if study.tasks else "Map to those with --classes"
        raise InputError(
            f"{study.name} has the class {', '.join(unknown)}, but the model knows only "
            f"{', '.join(known)}. {remedy}, or train another model."
        )


def _index_targets(study: Study, table: FeatureTable, how: Preparation) -> Targets:
    assert study.questionnaire is not None
    questionnaire = study.questionnaire()
    rows = _find_ratings(table, questionnaire)
    index = fit_index(questionnaire, linear=how.linear_index)(questionnaire)
    unused = ~table.present.any(1) | _find_ignored(study, table, how.ignore)
    rows[np.isnan(index[rows]) | unused] = UNSCORED
    subjects = np.unique(table.subject[rows != UNSCORED]).tolist()
    if not subjects:
        raise InputError(
            f"{questionnaire.source} rates no labelled stretch of {study.name}. Its subjects and "
            "conditions must be the study's subjects, and its conditions or labels."
        )
    for subject, name in enumerate(table.subjects):
        if subject not in subjects:
            warn(f"{study.name}: subject {name} has no rated slice and is left out.")
    values = np.where(rows == UNSCORED, UNSCORED, index[rows]).astype(np.float32)
    if how.paper_protocol.fits_on_everyone:
        return Targets(Index(), {}, values, subjects)
    return Targets(Index(), {}, values, subjects, questionnaire, rows, how.linear_index)


def find_rating(
    questionnaire: Questionnaire, subject: str, stretch: Stretch, seen: Counter[tuple[str, str]]
) -> int:
    """The row that rates a subject's next stretch, or `UNSCORED`. It is counted in `seen`."""
    row = UNSCORED
    # The condition comes last, since its own rating goes before that of its label.
    for name in dict.fromkeys(spelling_key(n) for n in (stretch.label, stretch.condition) if n):
        found = questionnaire.row_of(subject, name, seen[subject, name])
        row = row if found is None else found
        seen[subject, name] += 1
    return row


def _find_ratings(table: FeatureTable, questionnaire: Questionnaire) -> Int[np.ndarray, " slice"]:
    rows, middle_s = np.full(len(table), UNSCORED), table.start_s + SLICE_S / 2
    seen: dict[float, Counter] = defaultdict(Counter)  # shifted copies count their own stretches
    for number, recording in enumerate(table.recordings):
        own = np.flatnonzero((table.recording == number) & (table.label != ""))
        for each in sorted(recording.stretches, key=lambda each: each.start_s):
            row = find_rating(questionnaire, recording.subject, each, seen[recording.offset_s])
            rows[own[(each.start_s <= middle_s[own]) & (middle_s[own] < each.end_s)]] = row
    return rows


def _has_labels(who: str, values: Int[np.ndarray, " slice"], task: Task) -> bool:
    missing = [name for index, name in enumerate(task.classes) if index not in values]
    if len(missing) == len(task.classes):
        warn(f"{who} has no labelled slice, and is not scored.")
    elif missing:
        warn(f"{who} has no slice of {', '.join(missing)}, and is scored on the other classes.")
    return len(missing) < len(task.classes)
