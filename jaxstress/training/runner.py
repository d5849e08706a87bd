"""The learner of every Flax model: AdamW, a balanced loss and early stopping, a group at a time."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.features.table import FeatureTable
from jaxstress.nn.layers import Noise
from jaxstress.nn.network import Network, Output, Variables
from jaxstress.progress import bar
from jaxstress.training import fitting, losses
from jaxstress.training.adversary import AdversarialLoss, Adversary
from jaxstress.training.batches import Batch, Data, Lengths, cut_segments
from jaxstress.training.devices import Devices, Group
from jaxstress.training.fitting import Fold, Progress, Trainer
from jaxstress.training.learner import NetworkTrial, Outcome
from jaxstress.training.losses import weighted_mean
from jaxstress.training.replay import ReadEstimates, replay
from jaxstress.training.stages import Hyperparameters, Stage

# Python sees Ctrl-C only between compiled calls, so training returns to it about this often.
PART_S = 0.5
# A fold's masks, orders and estimates. Fitting its scaler also takes two copies of the features.
SLICE_BYTES = 64
# A network that reaches further back than this many training sequences is also scored in parts.
SAFE_REACHES = 2
VALIDATION = ("loss", "accuracy", "step", "balanced_accuracy")
DECAY_SLICES = 1000

jax.tree_util.register_dataclass(Hyperparameters)

Shared = tuple[Any, Bool[Array, "slice sensor"]]
Scores = dict[str, Array]
Programs = list[tuple["Program", bool]]  # each stage's, and whether it trains


@dataclass(frozen=True)
class Program:
    """All that shapes the compiled program. `trained` names the only `params` that are trained."""

    network: Network
    objective: Objective
    batch: int
    lengths: Lengths
    dropout: bool
    stop_on: str | None  # None without validation slices
    sums_branches: bool = False
    trained: str | None = None
    adversary: Adversary | None = None


class Inputs(NamedTuple):
    """What differs between the folds that share a `Program`. `scaled` slices fit the scaler."""

    train: Bool[Array, " slice"]
    scaled: Bool[Array, " slice"]
    validate: Bool[Array, " slice"]
    segment: Int[Array, " slice"]
    targets: Shaped[Array, " slice"]
    subject: Int[Array, " slice"]
    weights: Float[Array, " slice"]
    sensors: Bool[Array, " sensor"]
    numbers: Hyperparameters
    key: Int[Array, " 2"]


@dataclass
class Runner:
    """The learner of networks. Neighbours that differ only in `Inputs` share programs."""

    devices: Devices = field(default_factory=Devices)
    _part_steps: dict[Program, int] = field(default_factory=dict)

    def __call__(self, table: FeatureTable, trials: Iterable[NetworkTrial]) -> Iterator[Outcome]:
        def build_programs(trial: NetworkTrial) -> Programs:
            stages = trial.model.stages(table.sensors)
            return [(build_program(trial, table, each), each.model.steps > 0) for each in stages]

        shared = self.devices.share((table.model_inputs(), table.present))
        for programs, alike in groupby(trials, build_programs):
            first = next(alike)
            size = estimate_bytes(first.model, programs[-1][0].network, table)
            for group in self.devices.groups(chain([first], alike), size):
                yield from self._run_group(programs, table, shared, group)

    def _run_group(
        self, programs: Programs, table: FeatureTable, shared: Shared, group: Group[NetworkTrial]
    ) -> Iterator[Outcome]:
        devices, trials = self.devices, group.members
        network: Any = None
        variables, scores, sums = None, {}, {}
        for number, (program, trains) in enumerate(programs):
            inputs = [build_inputs(trial, table, number) for trial in trials]
            folds = group.split(inputs)
            if program.network != network:
                network = program.network
                fresh = devices.map(initialise, network, shared, folds, brief=True)
                variables = _carry_over(fresh, variables)
                if trials[0].start is not None:
                    pairs = zip(trials, group.fetch(variables), strict=True)
                    variables = group.split(jax.tree.map(_fill, t.start, new) for t, new in pairs)
            if trains:
                steps = max(int(each.numbers.steps) for each in inputs)
                fitted = self._fit(program, shared, group, folds, variables, steps)
                (variables, scores), sums[number] = fitted

        def replay_tests(segments: Iterable[np.ndarray]) -> list[np.ndarray]:
            pairs = zip(trials, segments, strict=True)
            tests = group.split((t.test, segment, t.known_sensors(table)) for t, segment in pairs)
            reading = (network, ReadEstimates(trials[0].objective))
            streamed = group.fetch(devices.map(replay, reading, shared, variables, *tests))
            return [rows[: t.test.sum()].copy() for t, rows in zip(trials, streamed, strict=True)]

        streamed, restarted = replay_tests(trial.segment for trial in trials), None
        if network.reach is None or network.reach > SAFE_REACHES * sum(program.lengths):
            restarted = replay_tests(cut_segments(t.segment, sum(program.lengths)) for t in trials)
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
            points = [losses.tabulate_curves(each, stage) for stage, each in charted.items()]
            curves = np.concatenate(points) if points else None
            yield replace(outcome, device=group.device_of(index), restarted=again, curves=curves)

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
                    in_time = part * PART_S / (time.perf_counter() - started)
                    self._part_steps[program] = int(np.clip(in_time, 1, 8 * part))
                show(until)
        return devices.map(finish, program, shared, folds, progress, brief=True), progress.sums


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
    lengths = Lengths.of(network, stage.model.sequence_length)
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


def initialise(network: Network, shared: Shared, own: Inputs) -> Variables:
    own = own._replace(train=own.scaled, targets=jnp.zeros_like(own.targets))
    return fitting.initialise(network, *_unpack(shared, own, False))


def begin(program: Program, shared: Shared, own: Inputs, variables: Variables) -> Progress:
    return _build_trainer(program, shared, own).begin(variables)


def advance(program: Program, shared: Shared, own: Inputs, now: Progress, until: Array) -> Progress:
    return _build_trainer(program, shared, own).advance(now, until)


def finish(
    program: Program, shared: Shared, own: Inputs, end: Progress
) -> tuple[Variables, Scores]:
    """The weights to keep, and their scores on the validation slices."""
    trainer = _build_trainer(program, shared, own)
    if end.best is None:
        return end.variables, {}
    batch = trainer.cut_validation()
    output: Any = program.network.apply(end.best.variables, batch.inputs, batch.present)
    scores = _score(program.objective, output, batch)
    return trainer.finish(end).variables, scores | {"step": end.best.step}


def _build_trainer(program: Program, shared: Shared, own: Inputs) -> Trainer:
    numbers, objective = own.numbers, program.objective
    data, fold = _unpack(shared, own, program.stop_on is not None)
    weighing = (own.weights, numbers.focal_gamma, numbers.branch_loss_weight)
    loss: losses.Loss = losses.BalancedLoss(objective, *weighing, program.sums_branches)
    if program.adversary:
        loss = AdversarialLoss(loss, program.adversary, own.subject, numbers.dann)

    def to_minimise(output: Output, batch: Batch) -> Array:
        scores = _score(objective, output, batch)
        choices = {"loss": scores["loss"], "accuracy": -scores["accuracy"], "none": -batch.progress}
        return choices[program.stop_on or "none"]

    def is_trained(params: Any) -> dict[str, bool]:
        return {name: name == program.trained for name in params}

    dropouts = (numbers.dropout, numbers.attention_dropout) if program.dropout else (None, None)
    return Trainer(
        program.network,
        data,
        fold,
        optimiser=_build_adamw(numbers, (own.train & data.present.any(-1)).sum()),
        trainable=is_trained if program.trained else None,
        loss=loss,
        validation_loss=to_minimise,
        steps=numbers.steps,
        patience=numbers.patience,
        batch_size=program.batch,
        noise=Noise(numbers.input_noise, numbers.offset_noise, *dropouts),
        sensor_dropout=numbers.sensor_dropout,
        lengths=program.lengths,
        charted=lambda output, batch: _score(objective, output, batch)["loss"],
    )


def _unpack(shared: Shared, own: Inputs, validates: bool) -> tuple[Data, Fold]:
    data = Data(shared[0], shared[1] & own.sensors, own.targets, own.segment)
    key = jax.random.wrap_key_data(own.key)
    return data, Fold(own.train, key, own.validate if validates else None)


def _build_adamw(numbers: Hyperparameters, slices: Int[Array, ""]) -> optax.GradientTransformation:
    def decays(path: Any, _: Array) -> bool:
        return getattr(path[-1], "key", None) not in ("bias", "scale")

    cosine = optax.cosine_decay_schedule(1.0, 1)
    return optax.adamw(
        lambda step: numbers.learning_rate * cosine(step / numbers.steps),
        # Like a prior, the decay counts for less as the evidence grows.
        weight_decay=numbers.weight_decay / jnp.maximum(slices / DECAY_SLICES, 1),
        mask=partial(jax.tree.map_with_path, decays),
    )


def _score(objective: Objective, output: Output, batch: Batch) -> Scores:
    """A batch's scores. The loss is neither focal nor balanced; an index counts by stratum."""
    decided = objective.decide(objective.estimate(output.logits))
    right = objective.strata(decided) == objective.strata(batch.targets)
    strata = jnp.arange(max(len(objective.names), 2))[:, None, None]
    own = batch.scored & (objective.strata(batch.targets) == strata)
    return {
        "balanced_accuracy": weighted_mean(weighted_mean(right, own, (1, 2)), own.any((1, 2))),
        "loss": weighted_mean(objective.loss(output.logits, batch.targets), batch.scored),
        "accuracy": weighted_mean(right, batch.scored),
    }
