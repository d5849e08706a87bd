"""How the settings train a network: AdamW, a balanced loss, and early stopping.

A `Program` is what gets compiled, and `Inputs` are what differs between the folds that share it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxstress.evaluation.objectives import Objective
from jaxstress.nn.network import Network, Output, Variables
from jaxstress.nn.noise import Noise
from jaxstress.training import fitting
from jaxstress.training.adversary import AdversarialLoss, Adversary
from jaxstress.training.batches import Batch, Data, Lengths
from jaxstress.training.fitting import Fold, Progress, Trainer
from jaxstress.training.losses import BalancedLoss, Loss, weighted_mean
from jaxstress.training.options import Hyperparameters

DECAY_SLICES = 1000

jax.tree_util.register_dataclass(Hyperparameters)

Shared = tuple[Any, Bool[Array, "slice sensor"]]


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
    """One fold's arrays. `scaled` are the slices that fit the scaler."""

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


def initialise(network: Network, shared: Shared, own: Inputs) -> Variables:
    own = own._replace(train=own.scaled, targets=jnp.zeros_like(own.targets))
    return fitting.initialise(network, *_data_and_fold(shared, own, False))


def begin(program: Program, shared: Shared, own: Inputs, variables: Variables) -> Progress:
    return trainer_of(program, shared, own).begin(variables)


def advance(program: Program, shared: Shared, own: Inputs, now: Progress, until: Array) -> Progress:
    return trainer_of(program, shared, own).advance(now, until)


def finish(
    program: Program, shared: Shared, own: Inputs, end: Progress
) -> tuple[Variables, dict[str, Array]]:
    """The weights to keep, and their scores on the validation slices."""
    trainer = trainer_of(program, shared, own)
    if end.best is None:
        return end.variables, {}
    batch = trainer.validation_batch()
    output: Any = program.network.apply(end.best.variables, batch.inputs, batch.present)
    scores = _scores(program.objective, output, batch)
    return trainer.finish(end).variables, scores | {"step": end.best.step}


def trainer_of(program: Program, shared: Shared, own: Inputs) -> Trainer:
    numbers, objective = own.numbers, program.objective
    data, fold = _data_and_fold(shared, own, program.stop_on is not None)
    weighing = (own.weights, numbers.focal_gamma, numbers.branch_loss_weight)
    loss: Loss = BalancedLoss(objective, *weighing, program.sums_branches)
    if program.adversary:
        loss = AdversarialLoss(loss, program.adversary, own.subject, numbers.dann)

    def to_minimise(output: Output, batch: Batch) -> Array:
        scores = _scores(objective, output, batch)
        choices = {"loss": scores["loss"], "accuracy": -scores["accuracy"], "none": -batch.progress}
        return choices[program.stop_on or "none"]

    dropouts = (numbers.dropout, numbers.attention_dropout) if program.dropout else (None, None)
    return Trainer(
        program.network,
        data,
        fold,
        optimiser=_adamw(numbers, (own.train & data.present.any(-1)).sum()),
        trainable=(lambda params: {n: n == program.trained for n in params})
        if program.trained
        else None,
        loss=loss,
        validation_loss=to_minimise,
        steps=numbers.steps,
        patience=numbers.patience,
        batch_size=program.batch,
        noise=Noise(numbers.input_noise, numbers.offset_noise, *dropouts),
        sensor_dropout=numbers.sensor_dropout,
        lengths=program.lengths,
        charted=lambda output, batch: _scores(objective, output, batch)["loss"],
    )


def _data_and_fold(shared: Shared, own: Inputs, validates: bool) -> tuple[Data, Fold]:
    data = Data(shared[0], shared[1] & own.sensors, own.targets, own.segment)
    key = jax.random.wrap_key_data(own.key)
    return data, Fold(own.train, key, own.validate if validates else None)


def _adamw(numbers: Hyperparameters, slices: Int[Array, ""]) -> optax.GradientTransformation:
    def decays(params: Any) -> Any:
        spared = ("bias", "scale")
        return jax.tree.map_with_path(
            lambda path, _: getattr(path[-1], "key", None) not in spared, params
        )

    cosine = optax.cosine_decay_schedule(1.0, 1)
    return optax.adamw(
        lambda step: numbers.learning_rate * cosine(step / numbers.steps),
        # Like a prior, the decay counts for less as the evidence grows.
        weight_decay=numbers.weight_decay / jnp.maximum(slices / DECAY_SLICES, 1),
        mask=decays,
    )


def _scores(objective: Objective, output: Output, batch: Batch) -> dict[str, Array]:
    """The loss is plain: neither focal nor balanced. An index is right if its stratum is."""
    decided = objective.decide(objective.estimate(output.logits))
    right = objective.strata(decided) == objective.strata(batch.targets)
    strata = jnp.arange(max(len(objective.names), 2))[:, None, None]
    own = batch.scored & (objective.strata(batch.targets) == strata)
    return {
        "balanced_accuracy": weighted_mean(weighted_mean(right, own, (1, 2)), own.any((1, 2))),
        "loss": weighted_mean(objective.loss(output.logits, batch.targets), batch.scored),
        "accuracy": weighted_mean(right, batch.scored),
    }
