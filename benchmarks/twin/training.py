"""The default recipe as a PyTorch loop: the same batches, noise, loss and optimiser."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call, vmap
from torch.nn import functional

from benchmarks.twin.blocks import Blocks
from benchmarks.twin.stacked import Stacked, parallel_round
from jaxstress.features.schema import Z_LIMIT
from jaxstress.lab.twin.engines import compile_statically, overwrite, record_graph
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.training.batches import SCORED_SLICES, Lengths
from jaxstress.training.learner import Trial
from jaxstress.training.recipe import DECAY_SLICES

EAGER = ("torch-blocks", "torch-stacked")
# These take folds in turn. `torch-compile` compiles a round of blocks, and the last one all.
IN_TURN = (*EAGER, "torch-compile", "torch-compile-whole")
# These take all folds at once, which suits an accelerator.
AT_ONCE = ("torch-vmap", "torch-vmap-compile")
# The compiled one, with its backward pass and optimiser in one CUDA graph.
GRAPHED = "torch-vmap-compile-graph"

Values = Float[np.ndarray, "slice column"]
Weights = dict[str, Tensor]
# Noisy z-scores, sensors present, targets and the slices' weights, each by fold, run and slice.
Batch = tuple[Tensor, Tensor, Tensor, Tensor]


class Trained(NamedTuple):
    """A peer's weights as a function of `[fold, run, slice, ...]`, and its last batches' losses."""

    forward: Callable[[Tensor, Tensor], Tensor]
    losses: list[float]


def fit_folds(
    peer: str,
    network: BCSA,
    params: dict[str, Any],
    values: Values,
    trials: Sequence[Trial],
    threads: int = 1,
    device: str = "cpu",
) -> list[float]:
    """Train each fold from `params`, and return the last batches' losses."""
    torch.set_num_threads(threads)
    features, losses = torch.tensor(values, device=device), []
    for group in [trials] if peer not in IN_TURN else ([trial] for trial in trials):
        batches = _draw_batches(features, group, network)
        losses += fit_group(peer, network, params, group, batches, device).losses
    return losses


def fit_group(
    peer: str,
    network: BCSA,
    params: dict[str, Any],
    trials: Sequence[Trial],
    batches: Iterator[Batch],
    device: str = "cpu",
) -> Trained:
    """Train the folds that the peer takes at once, on these batches."""
    forward, weights = _model(peer, network, params, len(trials), device)
    # XLA does so too; denormal numbers would slow the peer alone.
    torch.set_flush_denormal(True)
    try:
        return Trained(forward, _fit(forward, weights, trials, batches, peer == GRAPHED))
    finally:
        torch.set_flush_denormal(False)


def _model(
    peer: str, network: BCSA, params: dict[str, Any], folds: int, device: str
) -> tuple[Callable[[Tensor, Tensor], Tensor], Weights]:
    """A function of `[fold, run, slice, ...]` that gives logits, and the weights that it reads."""
    if peer == "torch-blocks":
        model = Blocks(network, params).to(device)
    else:
        run_round = _compiled(parallel_round) if peer == "torch-compile" else parallel_round
        model = Stacked(network, params, run_round).to(device)
    weights = dict(model.named_parameters())
    if peer not in IN_TURN:
        weights = {
            n: torch.stack([w.detach()] * folds).requires_grad_() for n, w in weights.items()
        }
        forward = _of_folds if peer == "torch-vmap" else _compiled(_of_folds)
        return partial(forward, model, weights), weights
    one = (
        _compiled(Stacked.forward, cpp_wrapper=True)
        if peer.endswith("whole")
        else type(model).forward
    )
    return lambda scores, present: one(model, scores[0], present[0])[None], weights


def _of_folds(model: Stacked, weights: Weights, scores: Tensor, present: Tensor) -> Tensor:
    return vmap(lambda own, *inputs: functional_call(model, own, inputs))(weights, scores, present)


_compiled = cache(compile_statically)


def _fit(
    forward: Callable[[Tensor, Tensor], Tensor],
    weights: Weights,
    trials: Sequence[Trial],
    batches: Iterator[Batch],
    as_graph: bool,
) -> list[float]:
    """Folds at once share the first one's weight decay."""
    settings, train = trials[0].model, trials[0].train
    decay = settings.weight_decay / max(train.sum() / DECAY_SLICES, 1)
    groups = [{"params": [], "weight_decay": decay}, {"params": [], "weight_decay": 0.0}]
    for name, parameter in weights.items():
        groups[name.endswith(("bias", "scale", "norm.weight"))]["params"].append(parameter)
    rate = parameter.new_zeros(())  # so that the steps which warm a graph up move no weight
    optimiser = torch.optim.AdamW(
        groups, rate, (settings.momentum, 0.999), fused=True, capturable=as_graph
    )

    def update(scores: Tensor, present: Tensor, wanted: Tensor, counts: Tensor) -> Tensor:
        logits = forward(scores, present).movedim(-1, 1)
        each = functional.cross_entropy(logits, wanted, reduction="none")
        losses = (each * counts).sum((1, 2)) / counts.sum((1, 2))
        optimiser.zero_grad()
        losses.sum().backward()
        optimiser.step()
        return losses.detach()

    for step, batch in enumerate(batches):
        if as_graph and not step:
            held = [each.clone() for each in batch]
            replay = record_graph(partial(update, *held))
        rate.fill_(settings.learning_rate * (1 + math.cos(math.pi * step / settings.steps)) / 2)
        if as_graph:
            overwrite(held, batch)
        losses = replay() if as_graph else update(*batch)
    return losses.tolist()


def _draw_batches(features: Tensor, trials: Sequence[Trial], network: BCSA) -> Iterator[Batch]:
    """Batches that are spread over the slices by weight. All steps' runs are drawn at once."""
    burn_in = Lengths.of(network).burn_in
    settings, sensors, device = trials[0].model, len(network.widths), features.device
    torch.manual_seed(settings.seed + trials[0].fold)
    train, targets, segment = (
        torch.tensor(np.stack([getattr(trial, name) for trial in trials]), device=device)
        for name in ("train", "targets", "segment")
    )
    share = train / train.sum(1, keepdim=True)
    mean = share @ features
    gain = (share @ features.square() - mean.square()).rsqrt()

    fold = torch.arange(len(trials), device=device)[:, None, None]
    position = torch.arange(burn_in + SCORED_SLICES, device=device)
    weights = np.stack([_weigh_slices(trial) for trial in trials])
    weights = torch.tensor(weights, dtype=torch.float32, device=device)
    running, runs = weights.cumsum(1), torch.arange(settings.batch, device=device)
    marks = torch.rand(len(trials), settings.steps, settings.batch, device=device) + runs
    marks = marks.flatten(1) / settings.batch * running[:, -1:]
    anchor = torch.searchsorted(running, marks).clamp_(max=len(features) - 1)
    anchor = anchor.view(len(trials), settings.steps, -1, 1).transpose(0, 1)
    reached = anchor - torch.randint_like(anchor, SCORED_SLICES) - burn_in + position
    index = reached.clamp(0, len(features) - 1)
    inside = (index == reached) & (segment[fold, index] == segment[fold, anchor])
    draw = torch.rand(*anchor.shape, sensors, device=device)
    worn = (draw >= settings.sensor_dropout) | (draw == draw.amax(-1, True))
    scored = inside & train[fold, index] & (position >= burn_in)
    wanted = torch.where(scored, targets.long()[fold, index], 0)
    counts = weights[fold, index] * scored
    counts *= scored.sum(-1, True) / counts.sum(-1, True).clamp(min=1e-9)

    owner = torch.tensor(np.repeat(range(sensors), network.widths), device=device)
    mean, gain = mean[:, None, None], gain[:, None, None]
    for rows, present, *labels in zip(index, inside[..., None] & worn, wanted, counts, strict=True):
        scores = features[rows].sub_(mean).mul_(gain).clamp_(-Z_LIMIT, Z_LIMIT)
        noise = _jitter(scores, settings.input_noise)
        noise.add_(_jitter(scores[:, :, :1], settings.offset_noise))
        yield torch.addcmul(noise, scores, present[..., owner]), present, *labels


def _weigh_slices(trial: Trial) -> Float[np.ndarray, " slice"]:
    of_class = trial.objective.weights(trial.targets[trial.train], trial.model.class_balance)
    return of_class[trial.targets] * trial.train


def _jitter(like: Tensor, sd: float) -> Tensor:
    return torch.empty_like(like).uniform_(-(3**0.5) * sd, 3**0.5 * sd)
