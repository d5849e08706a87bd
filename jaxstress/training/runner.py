"""The learner of every Flax model, which trains a group of folds at a time."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstress.errors import InputError
from jaxstress.features.table import FeatureTable
from jaxstress.nn.network import Network, variable_shapes
from jaxstress.progress import bar
from jaxstress.storage.store import key_of
from jaxstress.training import losses, recipe
from jaxstress.training.adversary import Adversary
from jaxstress.training.batches import Lengths, cut_segments
from jaxstress.training.devices import Devices, Group
from jaxstress.training.learner import NetworkTrial, Outcome
from jaxstress.training.recipe import Inputs, OwnTraining, Program, Shared
from jaxstress.training.replay import ReadEstimates, replay
from jaxstress.training.stages import Hyperparameters, Stage

# Python sees Ctrl-C only between compiled calls, so training returns to it about this often.
PART_S = 0.5
# A fold's masks, orders and estimates. Fitting its scaler also takes two copies of the features.
SLICE_BYTES = 64
# A network that reaches further back than this many training sequences is also scored in parts.
SAFE_REACHES = 2
VALIDATION = ("loss", "accuracy", "step", "balanced_accuracy")

Programs = list[tuple[Program, bool]]  # each stage's, and whether it trains


class Update(NamedTuple):
    """What `loso` tells its `on_progress` of a fold, up to 30 times a stage.

    Attributes:
        fold: Its number, as in `Run.model` and `Run.curves`.
        stage: Of the recipe, from 0.
        step: How many steps of that stage are done.
        loss: The mean since the last update, of your own loss or else as below. That of a `fit` of
            your own comes when the fold has ended.
        validation_loss: Cross-entropy, or for the index the absolute error, on the validation
            slices. It is None if they were not checked.
    """

    fold: int
    stage: int
    step: int
    loss: float
    validation_loss: float | None


@dataclass
class Runner:
    """The learner of networks. Neighbours that differ only in `Inputs` share programs."""

    devices: Devices = field(default_factory=Devices)
    own: OwnTraining = field(default_factory=OwnTraining)
    on_progress: Callable[[Update], object] | None = None
    _part_steps: dict[Program, int] = field(default_factory=dict)
    _digests: dict[Program, str] = field(default_factory=dict)

    def __call__(self, table: FeatureTable, trials: Iterable[NetworkTrial]) -> Iterator[Outcome]:
        shared = self.devices.share((table.model_inputs(), table.present))
        for programs, alike in groupby(trials, partial(self.build_programs, table)):
            first = next(alike)
            size = estimate_bytes(first.model, programs[-1][0].network, table)
            for group in self.devices.groups(chain([first], alike), size):
                yield from self._run_group(programs, table, shared, group)

    def build_programs(self, table: FeatureTable, trial: NetworkTrial) -> Programs:
        """The program of each of a trial's stages, with the user's own training if there is any."""
        stages = trial.model.stages(table.sensors)
        if self.own.fit and len(stages) > 1:
            raise InputError("A fit of your own is the whole recipe. Leave out recipe, swap_from.")
        programs = [build_program(trial, table, each) for each in stages]
        for program in programs if self.own.parts else ():
            if program not in self._digests:
                self._digests[program] = _digest_own(replace(program, own=self.own), table, trial)
        return [
            (
                replace(each, own=replace(self.own, digest=self._digests.get(each, ""))),
                stage.model.steps > 0,
            )
            for each, stage in zip(programs, stages, strict=True)
        ]

    def _run_group(
        self, programs: Programs, table: FeatureTable, shared: Shared, group: Group[NetworkTrial]
    ) -> Iterator[Outcome]:
        devices, trials = self.devices, group.members
        network: Any = None
        variables, scores, charts = None, {}, {}
        last = programs[-1][0].network
        replaying = (replay, (last, ReadEstimates(trials[0].objective)), shared)

        def split_tests(segments: Iterable[np.ndarray]) -> Any:
            pairs = zip(trials, segments, strict=True)
            return group.split((t.test, segment, t.known_sensors(table)) for t, segment in pairs)

        def replay_tests(tests: Any) -> list[np.ndarray]:
            streamed = group.fetch(devices.map(*replaying, variables, *tests))
            return [rows[: t.test.sum()].copy() for t, rows in zip(trials, streamed, strict=True)]

        tests = split_tests(trial.segment for trial in trials)
        for number, (program, trains) in enumerate(programs):
            inputs = [build_inputs(trial, table, number) for trial in trials]
            folds = group.split(inputs)
            if program.network != network:
                network = program.network
                fresh = devices.map(recipe.initialise, network, shared, folds, brief=True)
                variables = _carry_over(fresh, variables)
                if trials[0].start is not None:
                    pairs = zip(trials, group.fetch(variables), strict=True)
                    variables = group.split(jax.tree.map(_fill, t.start, new) for t, new in pairs)
            if network == last:
                devices.prepare(*replaying, variables, *tests)
            if not trains:
                continue
            tell = _Teller(self.on_progress, trials, number)
            if self.own.fit:
                finished = devices.map(recipe.fit_own, program, shared, folds, variables)
            else:
                finished = self._fit(program, shared, group, inputs, variables, tell)
            variables, scores, charts[number] = finished
            if charts[number]:
                tell(group.fetch(charts[number]), np.inf)

        streamed, restarted = replay_tests(tests), None
        if network.reach is None or network.reach > SAFE_REACHES * program.lengths.slices:
            parts = (cut_segments(t.segment, program.lengths.slices) for t in trials)
            restarted = replay_tests(split_tests(parts))
        for index, (own, weights, charted) in enumerate(group.fetch((scores, variables, charts))):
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
            points = [
                losses.tabulate_curves(each, stage) for stage, each in charted.items() if each
            ]
            curves = np.concatenate(points) if points else None
            yield replace(outcome, device=group.device_of(index), restarted=again, curves=curves)

    def _fit(
        self,
        program: Program,
        shared: Shared,
        group: Group,
        inputs: Sequence[Inputs],
        start: Any,
        tell: "_Teller",
    ) -> recipe.Finished:
        """Train a group of folds, in parts whose length follows the time that a step takes."""
        devices, folds, until, done = self.devices, group.split(inputs), 0, False
        steps = [int(each.numbers.steps) for each in inputs]
        progress = devices.map(recipe.begin, program, shared, folds, start, brief=True)
        with bar("Steps", max(steps)) as show:
            while not done:
                part, started = self._part_steps.get(program, 1), time.perf_counter()
                until = min(until + part, max(steps))
                ends = group.split(np.int32(until) for _ in group.members)
                progress = devices.map(recipe.advance, program, shared, folds, progress, ends)
                ended, sums = zip(*group.fetch((progress.done, progress.sums)), strict=True)
                if not (done := all(ended)):
                    in_time = part * PART_S / (time.perf_counter() - started)
                    self._part_steps[program] = int(np.clip(in_time, 1, 8 * part))
                show(until)
                tell(map(losses.average_curves, sums, steps), until)
        return devices.map(recipe.finish, program, shared, folds, progress, brief=True)


@dataclass
class _Teller:
    """Tells a user of each point of a stage's losses once, when its last step is done."""

    on_progress: Callable[[Update], object] | None
    trials: Sequence[NetworkTrial]
    stage: int
    told: float = 0

    def __call__(self, charts: Iterable[losses.Losses], until: float) -> None:
        if self.on_progress is None:
            return
        for trial, chart in zip(self.trials, charts, strict=True):
            for step, loss, checked in zip(*(each.tolist() for each in chart), strict=True):
                if self.told < step <= until and not np.isnan(loss):
                    validation = None if np.isnan(checked) else checked
                    self.on_progress(Update(trial.position, self.stage, step, loss, validation))
        self.told = until


def _digest_own(program: Program, table: FeatureTable, trial: NetworkTrial) -> str:
    """A digest of what a user's training computes, with every value that it reads."""
    shared, own = (table.model_inputs(), table.present), build_inputs(trial, table)
    try:
        call = jax.jit(partial(recipe.call_own, program))
        text = call.lower(shared, own, variable_shapes(program.network)).as_text()
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"Your {' or '.join(program.own.parts)} is traced by JAX, and cannot read a value in "
            "Python. Loop with lax.scan, or train apart and give the predictions to "
            f"jaxstress.score. JAX says: {error}"
        ) from error
    except (TypeError, AttributeError) as error:
        error.add_note("jaxstress calls loss(output, batch), fit(network, variables, data, fold).")
        raise
    # The text does not tell one callback from another.
    return key_of(text, time.time_ns() if "callback" in text else 0)


def estimate_bytes(model: Any, network: Network, table: FeatureTable) -> int:
    """Roughly the memory that one fold takes on its device."""
    return model.training_bytes(network) + len(table) * (SLICE_BYTES + 8 * len(table.columns))


def build_program(trial: NetworkTrial, table: FeatureTable, stage: Stage) -> Program:
    model = stage.model
    network = model.build_trainable(table.sensors, len(trial.objective.names))
    adversary = Adversary(tuple(sensor.kind for sensor in table.sensors), len(table.subjects))
    return Program(
        network=network,
        objective=trial.objective,
        batch=model.batch,
        lengths=choose_lengths(network, stage),
        dropout=model.dropout + model.attention_dropout > 0,
        stop_on=model.stop_on if trial.validate.any() else None,
        sums_branches=model.sums_branch_losses,
        trained=stage.trained,
        adversary=adversary if model.dann and not stage.trained else None,
    )


def choose_lengths(network: Network, stage: Stage) -> Lengths:
    lengths = Lengths.of(network, stage.model.sequence_length, stage.model.carry_cache)
    return lengths._replace(burn_in=0, scored=stage.cold_slices) if stage.cold_slices else lengths


def build_inputs(trial: NetworkTrial, table: FeatureTable, number: int = 0) -> Inputs:
    """The inputs of the program of a trial's stage."""
    stage = trial.model.stages(table.sensors)[number]
    model, train = stage.model, trial.others if stage.on_others else trial.train
    numbers = {each.name: getattr(model, each.name) for each in fields(Hyperparameters)}
    wanted = [stage.sensors is None or sensor.name in stage.sensors for sensor in table.sensors]
    arrays = {
        "train": train,
        "scaled": train if trial.scaled is None else trial.scaled,
        "validate": trial.validate,
        "hidden": trial.test & ~trial.validate,
        "segment": trial.segment,
        "targets": trial.targets,
        "subject": table.subject * train,
        "weights": trial.weights(table, train),
        "sensors": table.present[train].any(0) & wanted,
        "numbers": Hyperparameters(**numbers),
        "key": np.random.SeedSequence([model.seed, trial.fold, number]).generate_state(2),
    }
    return Inputs(**jax.tree.map(_to_32_bits, arrays))


def _carry_over(fresh: Any, earlier: Any) -> Any:
    """A new network's variables, with an earlier one's wherever name and shape agree."""
    known = {(path, leaf.shape): leaf for path, leaf in jax.tree.leaves_with_path(earlier)}
    return jax.tree.map_with_path(lambda path, leaf: known.get((path, leaf.shape), leaf), fresh)


def _fill(given: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), drawn, given)


def _to_32_bits(value: np.ndarray | float) -> np.ndarray:
    array = np.asarray(value)
    return array.astype({"f": np.float32, "i": np.int32}.get(array.dtype.kind, array.dtype))
