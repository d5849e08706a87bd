"""Fitting one fold, as a pure function that can be vmapped and sharded."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxstress.errors import InputError
from jaxstress.nn.layers import Noise
from jaxstress.nn.network import Network, Output, Variables, check_inputs, take_rows
from jaxstress.nn.stepping import init_streams, scan_streams
from jaxstress.training import batches
from jaxstress.training.batches import Batch, Data, Lengths, Listed, Weighed
from jaxstress.training.losses import (
    CURVES_SHAPE,
    Loss,
    Losses,
    Sums,
    add_to_curve,
    average_curves,
    cross_entropy,
)

CHECK_EVERY = 20
VALIDATION_SLICES = 512


class Fold(NamedTuple):
    """One model's share of the data. Stack several, and `jax.vmap` trains them at once.

    Attributes:
        train: `[slice]`, true for the slices to learn from. No other slice's target is read. If
            some have a target, only those count. If none has, all do, for a loss of your own.
        key: A random key, for the first weights and the batches.
        validate: `[slice]`, true for the slices to stop by. Without any, all steps are taken.
        weights: `[slice]`, how much each training slice counts. By default, all count alike.
    """

    train: Bool[Array, " slice"]
    key: PRNGKeyArray
    validate: Bool[Array, " slice"] | None = None
    weights: Float[Array, " slice"] | None = None


class Fitted(NamedTuple):
    """What `fit` returns.

    Attributes:
        variables: The network's, for `apply` and `nn.stream`.
        step: After how many steps they were taken. 0 if no validation loss was finite.
        validation_loss: Their loss on the validation slices. None without any.
        loss_params: The weights of a loss that has its own.
        losses: Those of the batches and of the validation slices, over the course of training.
    """

    variables: Variables
    step: Int[Array, ""]
    validation_loss: Float[Array, ""] | None
    loss_params: Any = None
    losses: Losses | None = None


class Progress(NamedTuple):
    """All that training carries from step to step."""

    variables: Variables
    loss_params: Any
    optimiser: tuple[optax.OptState, optax.OptState]  # of the network, and of the loss
    sums: Sums
    cache: Any  # of each stream, if that is carried from one sequence to the next
    step: Int[Array, ""]
    best: Fitted | None = None
    done: Any = False


def initialise(network: Network, data: Data, fold: Fold) -> Variables:
    """A network's first variables: fresh weights, and a scaler fitted on the training slices.

    Args:
        network: Any `Network`.
        data: The whole study.
        fold: Its `key` draws the weights, and its `train` slices fit the scaler.

    Example:
        >>> data = Data(jnp.arange(4.0)[:, None], jnp.ones((4, 1), bool), *jnp.zeros((2, 4), int))
        >>> fold = Fold(train=jnp.arange(4) < 2, key=jax.random.key(0))
        >>> initialise(BCSA(classes=2, widths=(1,)), data, fold)["scaler"]["scaler"]["mean"]
        Array([0.5], dtype=float32)
    """
    data = _check_data(network, data, fold)
    one = take_rows(data[:2], np.s_[None, :1])
    variables = network.init(jax.random.fold_in(fold.key, 0), *one)
    used = data.present & _list_slices(data, fold, fold.train).mask[:, None]
    return dict(network.apply(variables, data.inputs, used, method="fit_scaler", mutable=True)[1])


def fit(
    network: Network,
    variables: Variables,
    data: Data,
    fold: Fold,
    *,
    optimiser: optax.GradientTransformation,
    loss: Loss = cross_entropy,
    steps: ArrayLike = 300,
    batch_size: int = 16,
    noise: Noise = Noise(),  # noqa: B008
    sensor_dropout: ArrayLike = 0.0,
    trainable: Callable[[Any], Any] | None = None,
    patience: ArrayLike = 100,
    validation_loss: Loss | None = None,
    sequence_length: int = 0,
    carry_cache: bool = False,
) -> Fitted:
    """Train a network on one fold. The whole loop is one pure function, for `jit` and `vmap`.

    Each step draws sequences of consecutive slices, spread evenly over the training slices by their
    weights. Any number but `batch_size` may be traced, and so may those in the optimiser and loss.

    Args:
        network: Any `Network`.
        variables: From `initialise`, or trained ones to go on from.
        data: The whole study.
        fold: The slices to learn from and to stop by.
        optimiser: One of optax's whose `update` needs only the gradient and the `params`.
        loss: `loss(output, batch)` gives a scalar. A loss with weights of its own has a method
            `init(key, output)` that makes them, and takes them as a third argument.
        steps: The most steps.
        batch_size: Sequences per step.
        noise: On the inputs, and dropout.
        sensor_dropout: The chance that a sequence lacks a sensor.
        trainable: Maps the `params` to a tree of booleans, or a prefix of one. False is frozen.
        patience: With validation slices, the steps without a better loss after which training
            stops. That loss is taken every 20 steps, and the best weights are returned.
        validation_loss: The loss to stop by. By default, `loss`.
        sequence_length: Slices in a sequence, of which up to half only fill the cache. 0 suits
            the network's reach. Like `batch_size`, it cannot be traced.
        carry_cache: Each sequence of a batch goes on where that of the step before ended, and
            keeps its cache, so that a long memory is learned at the cost of short sequences. All
            32 slices are scored. It runs the network's `step`, so the only noise is on each
            slice's features: no offset, no dropout, and no batch norm is updated.

    Example:
        >>> inputs = jax.random.normal(jax.random.key(0), (200, 1))
        >>> targets = (inputs[:, 0] > 0).astype(int)
        >>> data = Data(inputs, jnp.ones((200, 1), bool), targets, jnp.zeros(200, int))
        >>> fold = Fold(jnp.arange(200) < 150, jax.random.key(1), validate=jnp.arange(200) >= 150)
        >>> network = BCSA(classes=2, widths=(1,))
        >>> variables = initialise(network, data, fold)
        >>> fitted = fit(network, variables, data, fold, optimiser=optax.adam(1e-2), steps=40)
        >>> bool(fitted.validation_loss < 0.2)
        True
    """
    data = _check_data(network, data, fold, needs_targets=loss is cross_entropy)
    if carry_cache and (noise.dropout is not None or noise.attention_dropout is not None):
        raise InputError("A carried cache is trained without dropout. Leave one of them out.")
    lengths = Lengths.of(network, sequence_length, carry_cache)
    choices = (optimiser, trainable, loss, validation_loss or loss, steps, patience, batch_size)
    trainer = Trainer(network, data, fold, *choices, noise, sensor_dropout, lengths)
    return trainer.finish(trainer.advance(trainer.begin(variables), steps))


@dataclass(frozen=True, eq=False)
class Trainer:
    """`fit` in three parts, so that the host can show progress and be interrupted between them.

    `charted` has a loss for the `training` or `validation` curve, in place of the one that is used.
    """

    network: Network
    data: Data
    fold: Fold
    optimiser: optax.GradientTransformation
    trainable: Callable[[Any], Any] | None
    loss: Loss
    validation_loss: Loss
    steps: Any
    patience: Any
    batch_size: int
    noise: Noise
    sensor_dropout: ArrayLike
    lengths: Lengths
    charted: Mapping[str, Loss] = field(default_factory=dict)

    def begin(self, variables: Variables) -> Progress:
        own, zero = None, jnp.int32(0)
        if hasattr(self.loss, "init"):
            one = take_rows(self.data[:2], np.s_[None, :1])
            shapes = jax.eval_shape(self.network.apply, variables, *one)
            own = self.loss.init(self._derive_key(2), optax.tree.zeros_like(shapes))
        of_network = self._make_optimiser().init(variables["params"])
        state = (of_network, self.optimiser.init(own) if own else None)
        unchecked = Fitted(dict(variables), zero, jnp.float32(jnp.inf), own)
        best = None if self.fold.validate is None else unchecked
        streams = self.batch_size * self.lengths.carried
        cache = init_streams(self.network, variables, streams) if streams else None
        sums = jnp.zeros(CURVES_SHAPE)
        return Progress(dict(variables), own, state, sums, cache, zero, best, jnp.array(False))

    def advance(self, now: Progress, until: ArrayLike) -> Progress:
        """Train up to the step `until`, or to the end. Where training pauses changes no result."""
        until = jnp.minimum(until, self.steps).astype(jnp.int32)
        train = Weighed.of(_list_slices(self.data, self.fold, self.fold.train), self.fold.weights)
        walked = batches.list_segments(self.data, train.listed) if self.lengths.carried else None

        def train_to(now: Progress, last: Array) -> Progress:
            carry = jax.lax.fori_loop(now.step, last, partial(self._step, train, walked), now[:5])
            return Progress._make([*carry, last, now.best, last == self.steps])

        if now.best is None:
            return train_to(now, until)
        batch = self.cut_validation()

        def train_and_check(now: Any) -> Progress:
            due = jnp.minimum((now.step // CHECK_EVERY + 1) * CHECK_EVERY, self.steps)
            now = train_to(now, jnp.minimum(due, until).astype(jnp.int32))
            output: Any = self.network.apply(now.variables, batch.inputs, batch.present)
            checked = batch._replace(progress=now.step / self.steps)
            loss = call_loss(self.validation_loss, output, checked, now.loss_params)
            # Among stacked folds, one may have an empty mask. Its newest weights are the best.
            better = (now.step == due) & ((loss < now.best.validation_loss) | ~batch.scored.any())
            newest = Fitted(now.variables, now.step, loss, now.loss_params)
            best = optax.tree.where(better, newest, now.best)
            stalled = (now.step == due) & (now.step - best.step >= self.patience)
            shown = chart(output, checked) if (chart := self.charted.get("validation")) else loss
            sums = add_to_curve(now.sums, "validation", now.step, self.steps, shown)
            sums = jnp.where((now.step == due) & batch.scored.any(), sums, now.sums)
            return now._replace(sums=sums, best=best, done=now.done | stalled)

        return jax.lax.while_loop(lambda now: ~now.done & (now.step < until), train_and_check, now)

    def finish(self, end: Progress) -> Fitted:
        losses = average_curves(end.sums, self.steps)
        if end.best is None:
            return Fitted(end.variables, end.step, None, end.loss_params, losses)
        variables, seen = end.best.variables, self.cut_validation()[:4]
        _, kept = self.network.apply(variables, *seen, method="fit_validation", mutable=True)
        return end.best._replace(variables=dict(kept), losses=losses)

    def cut_validation(self) -> Batch:
        listed = _list_slices(self.data, self.fold, self.fold.validate)
        batch = batches.spread_batch(self.data, listed, VALIDATION_SLICES, self.lengths)
        return batch._replace(key=self._derive_key(3), weights=batch.scored * 1.0)

    def _step(
        self, train: Weighed, walked: Listed | None, step: Array, carry: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        """Take one step of training. The `carry` is the first five fields of `Progress`."""
        variables, own, state, sums, cache = carry
        step_key = jax.random.fold_in(self._derive_key(1), step)
        batch_key, sensor_key, key = jax.random.split(step_key, 3)
        if walked is None:
            batch = batches.draw_batch(batch_key, self.data, train, self.batch_size, self.lengths)
        else:
            sizes = (self.batch_size, self.lengths.scored)
            batch = batches.follow_streams(self.data, train, walked, step, *sizes)
        present = batches.drop_sensors(sensor_key, batch.present, self.sensor_dropout)
        batch = batch._replace(
            present=present, progress=step / self.steps, key=jax.random.fold_in(key, 3)
        )

        def loss(params: Any, own: Any) -> tuple[Array, Any]:
            results = self._run(variables | {"params": params}, cache, batch, key)
            return call_loss(self.loss, results[0], batch, own), results

        found, gradients = jax.value_and_grad(loss, (0, 1), True)(variables["params"], own)
        value, (output, updated, cache) = found
        shown = chart(output, batch) if (chart := self.charted.get("training")) else value
        sums = add_to_curve(sums, "training", step + 1, self.steps, shown)
        optimiser, of_loss = self._make_optimiser(), None
        params, of_network = _descend(optimiser, variables["params"], gradients[0], state[0])
        if own:
            own, of_loss = _descend(self.optimiser, own, gradients[1], state[1])
        return {**variables, **updated, "params": params}, own, (of_network, of_loss), sums, cache

    def _run(
        self, variables: Variables, cache: Any, batch: Batch, key: PRNGKeyArray
    ) -> tuple[Output, Variables, Any]:
        """The network's output on a training batch, the collections that change, and any cache."""
        network, noise = self.network, self.noise._replace(key=key)
        if not self.lengths.carried:
            given = (variables, batch.inputs, batch.present, noise)
            result: Any = network.apply(*given, rngs={"dropout": key}, mutable=["batch_stats"])
            return result[0], result[1], None
        inputs = network.apply(
            variables, batch.inputs, noise._replace(offset_sd=0.0), method="_add_noise"
        )
        starts = self.data.starts[batch.rows]
        cache, output = scan_streams(network, variables, cache, inputs, batch.present, starts)
        return output, {}, cache

    def _make_optimiser(self) -> optax.GradientTransformation:
        """The optimiser, on the `trainable` weights alone."""
        if (trainable := self.trainable) is None:
            return self.optimiser
        both = {True: self.optimiser, False: optax.set_to_zero()}
        return optax.partition(both, lambda params: jax.tree.map(bool, trainable(params)))

    def _derive_key(self, purpose: int) -> PRNGKeyArray:
        return jax.random.fold_in(self.fold.key, purpose)


def call_loss(loss: Loss, output: Output, batch: Batch, own: Any) -> Float[Array, ""]:
    """A loss of either kind: with weights of its `own`, or without."""
    value = loss(output, batch, own) if hasattr(loss, "init") else loss(output, batch)
    if shape := jnp.shape(value):
        raise InputError(f"A loss must give one number, and this one has the shape {shape}.")
    return jnp.asarray(value, float)


def _descend(optimiser: Any, weights: Any, gradient: Any, state: Any) -> tuple[Any, Any]:
    updates, state = optimiser.update(gradient, state, weights)
    return optax.apply_updates(weights, updates), state


def _list_slices(data: Data, fold: Fold, mask: Any) -> Listed:
    """List a mask's slices that have a sensor, and a target too if the fold trains on any."""
    worn, labelled = data.present.any(-1), data.targets >= 0
    return Listed.of(mask & worn & (labelled | ~(fold.train & worn & labelled).any()))


def _check_data(network: Network, data: Data, fold: Fold, needs_targets: bool = False) -> Data:
    """Refuse data that does not fit the network or the fold, and turn it into JAX's arrays."""
    if not isinstance(data, Data):
        raise InputError(f"data must be a training.Data, not {type(data).__name__}.")
    slices, hint = len(data.present), "Give one fold, with a row per slice. For several, use vmap."
    check_inputs(network, "slice, ", data.inputs, (slices,))
    chex.assert_shape(data.present, (slices, len(network.widths)))
    masks = jax.tree.leaves([data[2:], fold.train, fold.validate, fold.weights])
    chex.assert_shape(masks, (slices,), custom_message=hint)
    with suppress(jax.errors.TracerArrayConversionError):  # traced values cannot be looked at
        targets = np.asarray(data.targets)
        if targets.dtype.kind == "i" and 1 < network.classes <= targets.max():
            raise InputError(f"A target is {targets.max()}, for {network.classes} classes.")
        if not (np.asarray(fold.train) & (targets >= 0 if needs_targets else True)).any():
            raise InputError(f"The fold has no training slice{' with a target' * needs_targets}.")
    return jax.tree.map(jnp.asarray, data)
