"""The learner of every Flax model: trials become arrays, and run a group at a time."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain, groupby
from typing import Any

import jax
import numpy as np

from jaxstress.errors import InputError
from jaxstress.features.table import FeatureTable
from jaxstress.nn.network import Network
from jaxstress.progress import bar
from jaxstress.training import curves
from jaxstress.training.adversary import Adversary
from jaxstress.training.batches import Lengths, cut_segments
from jaxstress.training.devices import Devices, Group
from jaxstress.training.learner import Outcome, Trial
from jaxstress.training.options import Hyperparameters
from jaxstress.training.program import Inputs, Program, Shared, advance, begin, finish, initialise
from jaxstress.training.replay import Estimating, replay
from jaxstress.training.stages import Stage

# Python sees Ctrl-C only between compiled calls, so training returns to it about this often.
PART_S = 0.5
# A fold's masks, orders and estimates. Fitting its scaler also takes two copies of the features.
SLICE_BYTES = 64
# A network that reaches further back than this many training sequences is also scored in parts.
SAFE_REACHES = 2
VALIDATION = ("loss", "accuracy", "step", "balanced_accuracy")


@dataclass
class Runner:
    """Fits networks. Neighbouring trials share programs if only their `Inputs` differ."""

    devices: Devices = field(default_factory=Devices)
    _part_steps: dict[Program, int] = field(default_factory=dict)

    def __call__(self, table: FeatureTable, trials: Iterable[Trial]) -> Iterator[Outcome]:
        def programs_of(trial: Trial) -> list[tuple[Program, bool]]:
            stages = trial.model.stages(table.sensors)
            return [(program_of(trial, table, each), each.model.steps > 0) for each in stages]

        shared = self.devices.share((table.model_inputs(), table.present))
        for programs, alike in groupby(trials, programs_of):
            first = next(alike)
            size = fold_bytes(first.model, programs[-1][0].network, table)
            for group in self.devices.groups(chain([first], alike), size):
                yield from self._run_group(programs, table, shared, group)

    def _run_group(
        self,
        programs: Sequence[tuple[Program, bool]],
        table: FeatureTable,
        shared: Shared,
        group: Group[Trial],
    ) -> Iterator[Outcome]:
        devices, trials = self.devices, group.members
        network: Any = None
        variables, scores, sums = None, {}, {}
        for number, (program, trains) in enumerate(programs):
            inputs = [inputs_of(trial, table, number) for trial in trials]
            folds = group.split(inputs)
            if program.network != network:
                network = program.network
                fresh = devices.map(initialise, network, shared, folds, brief=True)
                variables = _carry_over(fresh, variables)
                if trials[0].start is not None:
                    pairs = zip(trials, group.fetch(variables), strict=True)
                    variables = group.split(jax.tree.map(_or, t.start, drawn) for t, drawn in pairs)
            if trains:
                steps = max(int(each.numbers.steps) for each in inputs)
                fitted = self._fit(program, shared, group, folds, variables, steps)
                (variables, scores), sums[number] = fitted

        def replayed(segments: Iterable[np.ndarray]) -> list[np.ndarray]:
            pairs = zip(trials, segments, strict=True)
            tests = group.split((t.test, segment, t.known_sensors(table)) for t, segment in pairs)
            reading = (network, Estimating(trials[0].objective))
            streamed = group.fetch(devices.map(replay, reading, shared, variables, *tests))
            return [rows[: t.test.sum()].copy() for t, rows in zip(trials, streamed, strict=True)]

        streamed, restarted = replayed(trial.segment for trial in trials), None
        if network.reach is None or network.reach > SAFE_REACHES * sum(program.lengths):
            restarted = replayed(cut_segments(t.segment, sum(program.lengths)) for t in trials)
        for index, (own, weights, charted) in enumerate(group.fetch((scores, variables, sums))):
            estimates = streamed[index]
            own = {name: own[name].item() for name in VALIDATION if name in own}
            finite = all(np.isfinite(each).all() for each in jax.tree.leaves([estimates, weights]))
            if not finite or own.get("step") == 0:
                raise InputError(
                    "Training diverged. Lower the learning rate, and test any network or cache of "
                    "your own with jaxstress.check_network or check_variant."
                )
            outcome = Outcome.of(table, trials[index], estimates, own, weights)
            again = None if restarted is None else restarted[index]
            points = [curves.rows(each, stage) for stage, each in charted.items()]
            losses = np.concatenate(points) if points else None
            yield replace(outcome, device=group.device_of(index), restarted=again, curves=losses)

    def _fit(
        self, program: Program, shared: Shared, group: Group, folds: Inputs, start: Any, steps: int
    ) -> Any:
        """Train a group of folds, in parts whose length follows the time that a step takes.

        Returns what `finish` does, and the sums of the curves.
        """
        devices, until, done = self.devices, 0, False
        progress = devices.map(begin, program, shared, folds, start, brief=True)
        with bar("Steps", steps) as show:
            while not done:
                part, started = self._part_steps.get(program, 1), time.perf_counter()
                until = min(until + part, steps)
                ends = group.split(np.int32(until) for _ in group.members)
                progress = devices.map(advance, program, shared, folds, progress, ends)
                if not (done := all(group.fetch(progress.done))):
                    fitting = part * PART_S / (time.perf_counter() - started)
                    self._part_steps[program] = int(np.clip(fitting, 1, 8 * part))
                show(until)
        return devices.map(finish, program, shared, folds, progress, brief=True), progress.sums


def fold_bytes(model: Any, network: Network, table: FeatureTable) -> int:
    """Roughly the memory that one fold takes on its device."""
    return model.training_bytes(network) + len(table) * (SLICE_BYTES + 8 * len(table.columns))


def program_of(trial: Trial, table: FeatureTable, stage: Stage) -> Program:
    model = stage.model
    network = model.build_trainable(table.sensors, len(trial.objective.names))
    adversary = Adversary(tuple(sensor.kind for sensor in table.sensors), len(table.subjects))
    return Program(
        network=network,
        objective=trial.objective,
        batch=model.batch,
        lengths=lengths_of(network, stage),
        dropout=model.dropout + model.attention_dropout > 0,
        stop_on=model.stop_on if trial.validate.any() else None,
        sums_branches=model.sums_branch_losses,
        trained=stage.trained,
        adversary=adversary if model.dann and not stage.trained else None,
    )


def lengths_of(network: Network, stage: Stage) -> Lengths:
    lengths = Lengths.of(network, stage.model.sequence_length)
    return lengths._replace(burn_in=0, scored=stage.cold_slices) if stage.cold_slices else lengths


def inputs_of(trial: Trial, table: FeatureTable, number: int = 0) -> Inputs:
    """The inputs of the program of a trial's stage."""
    stage = trial.model.stages(table.sensors)[number]
    model, train = stage.model, trial.others if stage.on_others else trial.train
    numbers = {each.name: getattr(model, each.name) for each in fields(Hyperparameters)}
    wanted = [stage.sensors is None or sensor.name in stage.sensors for sensor in table.sensors]
    arrays = {
        "train": train,
        "scaled": train if trial.scaled is None else trial.scaled,
        "validate": trial.validate,
        "segment": trial.segment,
        "targets": trial.targets,
        "subject": table.subject * train,
        "weights": trial.weights(table, train),
        "sensors": table.present[train].any(0) & wanted,
        "numbers": Hyperparameters(**numbers),
        "key": np.random.SeedSequence([model.seed, trial.fold, number]).generate_state(2),
    }
    return Inputs(**jax.tree.map(_in_32_bits, arrays))


def _carry_over(fresh: Any, earlier: Any) -> Any:
    """A new network's variables, with an earlier one's wherever name and shape agree."""
    known = {(path, leaf.shape): leaf for path, leaf in jax.tree.leaves_with_path(earlier)}
    return jax.tree.map_with_path(lambda path, leaf: known.get((path, leaf.shape), leaf), fresh)


def _or(given: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), drawn, given)


def _in_32_bits(value: np.ndarray | float) -> np.ndarray:
    array = np.asarray(value)
    return array.astype({"f": np.float32, "i": np.int32}.get(array.dtype.kind, array.dtype))
