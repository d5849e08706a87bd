"""The compiled functions of one fold in a run: AdamW, a balanced loss and early stopping.

A user's own optimiser, loss or whole fit takes the place of ours.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.nn.layers import Noise
from jaxstress.nn.network import Network, Output, Variables, output_shapes
from jaxstress.training import fitting, losses
from jaxstress.training.adversary import AdversarialLoss, Adversary
from jaxstress.training.batches import Batch, Data, Lengths, Listed, Weighed, draw_batch
from jaxstress.training.fitting import Fitted, Fold, Progress, Trainer
from jaxstress.training.losses import Losses, weighted_mean
from jaxstress.training.stages import Hyperparameters

DECAY_SLICES = 1000

jax.tree_util.register_dataclass(Hyperparameters)

Shared = tuple[Any, Bool[Array, "slice sensor"]]
# The weights to keep, their scores on the validation slices, and the losses of training.
Finished = tuple[Variables, dict[str, Array], Losses | None]


@dataclass(frozen=True)
class OwnTraining:
    """What a user gives to `loso` in place of our training. Equal `digest`s compute the same."""

    fit: Callable[[Network, Variables, Data, Fold], Any] | None = field(default=None, compare=False)
    loss: losses.Loss | None = field(default=None, compare=False)
    optimiser: Any = field(default=None, compare=False)
    digest: str = ""

    def __post_init__(self) -> None:
        if self.fit is not None and len(self.parts) > 1:
            raise InputError("A fit of your own has its own loss and optimiser. Leave those out.")
        for name in self.parts:
            thing = getattr(self, name)
            if not (callable(thing) or (name == "optimiser" and hasattr(thing, "update"))):
                raise InputError(
                    f"{name} cannot be a {type(thing).__name__}. See the help of loso."
                )

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of those that are given."""
        return tuple(n for n in ("fit", "loss", "optimiser") if getattr(self, n) is not None)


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
    own: OwnTraining = OwnTraining()


class Inputs(NamedTuple):
    """What differs between the folds that share a `Program`.

    `scaled` slices fit the scaler, and a user's own fit gets nothing of the `hidden` ones.
    """

    train: Bool[Array, " slice"]
    scaled: Bool[Array, " slice"]
    validate: Bool[Array, " slice"]
    hidden: Bool[Array, " slice"]
    segment: Int[Array, " slice"]
    targets: Shaped[Array, " slice"]
    subject: Int[Array, " slice"]
    weights: Float[Array, " slice"]
    sensors: Bool[Array, " sensor"]
    numbers: Hyperparameters
    key: Int[Array, " 2"]


def initialise(network: Network, shared: Shared, own: Inputs) -> Variables:
    own = own._replace(train=own.scaled, targets=jnp.zeros_like(own.targets))
    return fitting.initialise(network, *_unpack(shared, own, False))


def begin(program: Program, shared: Shared, own: Inputs, variables: Variables) -> Progress:
    return _build_trainer(program, shared, own).begin(variables)


def advance(program: Program, shared: Shared, own: Inputs, now: Progress, until: Array) -> Progress:
    return _build_trainer(program, shared, own).advance(now, until)


def finish(program: Program, shared: Shared, own: Inputs, end: Progress) -> Finished:
    trainer = _build_trainer(program, shared, own)
    fitted = trainer.finish(end)
    # The scores come first, as a network may go on to learn from the validation slices.
    return fitted.variables, _validate(program, trainer, end.best or fitted), fitted.losses


def fit_own(program: Program, shared: Shared, own: Inputs, start: Variables) -> Finished:
    """A user's own fit, to which the test slices are absent and NaN."""
    assert program.own.fit
    trainer = _build_trainer(program, shared, own)
    inputs = jax.tree.map(
        lambda leaf: jnp.where(own.hidden, jnp.nan, leaf.T).T, trainer.data.inputs
    )
    data = trainer.data._replace(inputs=inputs, present=trainer.data.present & ~own.hidden[:, None])
    fitted = program.own.fit(program.network, start, data, trainer.fold)
    fitted = (
        fitted if isinstance(fitted, Fitted) else Fitted(fitted, jnp.asarray(trainer.steps), None)
    )
    if jax.tree.map(jnp.shape, fitted.variables) != jax.tree.map(jnp.shape, start):
        raise InputError("fit must return a Fitted, or variables like those that it is given.")
    if not isinstance(fitted.losses, Losses | None):
        raise InputError("The losses of a Fitted are None, or a training.Losses of three arrays.")
    return fitted.variables, _validate(program, trainer, fitted), fitted.losses


def call_own(program: Program, shared: Shared, own: Inputs, variables: Variables) -> Any:
    """Call all of a user's training and little else, so that its trace tells if it has changed."""
    if program.own.fit:
        return fit_own(program, shared, own, variables)
    trainer = _build_trainer(program, shared, own)
    data, key = trainer.data, trainer.fold.key
    train = Weighed.of(Listed.of(own.train), own.weights)
    batch = draw_batch(key, data, train, program.batch, program.lengths)
    batch = batch._replace(progress=jnp.zeros(()), key=key)
    output = jax.tree.map(
        lambda one: jnp.zeros((*batch.rows.shape, *one.shape[2:]), one.dtype),
        output_shapes(program.network),
    )
    start, params = trainer.begin(variables), variables["params"]
    loss = fitting.call_loss(trainer.loss, output, batch, start.loss_params)
    return (
        loss,
        start.loss_params,
        trainer.optimiser.update(params, trainer.optimiser.init(params), params),
    )


def _validate(program: Program, trainer: Trainer, fitted: Fitted) -> dict[str, Array]:
    """The scores on the validation slices, if there are any."""
    if program.stop_on is None:
        return {}
    batch = trainer.cut_validation()
    output: Any = program.network.apply(fitted.variables, batch.inputs, batch.present)
    return _score(program.objective, output, batch) | {"step": jnp.asarray(fitted.step)}


def _build_trainer(program: Program, shared: Shared, own: Inputs) -> Trainer:
    numbers, objective = own.numbers, program.objective
    data, fold = _unpack(shared, own, program.stop_on is not None)
    weighing = (numbers.focal_gamma, numbers.branch_loss_weight, program.sums_branches)
    loss = program.own.loss or losses.BalancedLoss(objective, *weighing)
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
        optimiser=build_optimiser(numbers, data, fold, program.own.optimiser),
        trainable=is_trained if program.trained else None,
        loss=loss,
        validation_loss=to_minimise,
        steps=numbers.steps,
        patience=numbers.patience,
        batch_size=program.batch,
        noise=Noise(numbers.input_noise, numbers.offset_noise, *dropouts),
        sensor_dropout=numbers.sensor_dropout,
        lengths=program.lengths,
        charted=dict.fromkeys(
            ["validation"] if program.own.loss else ["validation", "training"],
            lambda output, batch: _score(objective, output, batch)["loss"],
        ),
    )


def _unpack(shared: Shared, own: Inputs, validates: bool) -> tuple[Data, Fold]:
    data = Data(shared[0], shared[1] & own.sensors, own.targets, own.segment)
    key = jax.random.wrap_key_data(own.key)
    return data, Fold(own.train, key, own.validate if validates else None, own.weights)


def build_optimiser(
    numbers: Hyperparameters, data: Data, fold: Fold, own: Any = None
) -> optax.GradientTransformation:
    """AdamW, or a user's `own` optimiser, or what that makes of the schedule of the rate."""

    def schedule(step: Array) -> Array:
        return numbers.learning_rate * optax.cosine_decay_schedule(1.0, 1)(step / numbers.steps)

    def decays(path: Any, _: Array) -> bool:
        return getattr(path[-1], "key", None) not in ("bias", "scale")

    if own is not None:
        return own(schedule) if callable(own) else own
    # Like a prior, the decay counts for less as the evidence grows.
    evidence = jnp.maximum((fold.train & data.present.any(-1)).sum() / DECAY_SLICES, 1)
    mask = partial(jax.tree.map_with_path, decays)
    decay = numbers.weight_decay / evidence
    return optax.adamw(schedule, numbers.momentum, weight_decay=decay, mask=mask)


def _score(objective: Objective, output: Output, batch: Batch) -> dict[str, Array]:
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
