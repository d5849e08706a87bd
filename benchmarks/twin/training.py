"""The default recipe as a PyTorch loop: the same batches, noise, loss and optimiser."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call, vmap
from torch.nn import functional

from benchmarks.twin.blocks import Blocks
from benchmarks.twin.stacked import Stacked, parallel_round
from jaxstress.evaluation.objectives import UNSCORED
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
    features, burn_in = torch.tensor(values, device=device), Lengths.of(network).burn_in
    losses: list[float] = []
    # XLA does so too; denormal numbers would slow the peer alone.
    torch.set_flush_denormal(True)
    try:
        for group in [trials] if peer not in IN_TURN else ([trial] for trial in trials):
            forward, weights = _model(peer, network, params, len(group), device)
            batches = _batches(features, group, network, burn_in)
            losses += _fit(forward, weights, group, batches, peer == GRAPHED)
    finally:
        torch.set_flush_denormal(False)
    return losses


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
    batches: Iterator[tuple[Tensor, Tensor, Tensor]],
    as_graph: bool,
) -> list[float]:
    """Folds at once share the first one's weight decay and weights of classes."""
    first = trials[0]
    settings, train = first.model, first.train
    of_class = first.objective.weights(first.targets[train], settings.class_balance)
    of_class = next(iter(weights.values())).new_tensor(of_class)
    decay = settings.weight_decay / max(train.sum() / DECAY_SLICES, 1)
    groups = [{"params": [], "weight_decay": decay}, {"params": [], "weight_decay": 0.0}]
    for name, parameter in weights.items():
        groups[name.endswith(("bias", "scale", "norm.weight"))]["params"].append(parameter)
    rate = of_class.new_zeros(())  # so that the steps which warm a graph up move no weight
    optimiser = torch.optim.AdamW(groups, rate, fused=True, capturable=as_graph)

    def update(scores: Tensor, present: Tensor, wanted: Tensor) -> Tensor:
        logits = forward(scores, present).movedim(-1, 1)
        each = functional.cross_entropy(
            logits, wanted, of_class, ignore_index=UNSCORED, reduction="none"
        )
        losses = each.sum((1, 2)) / (of_class[wanted] * (wanted != UNSCORED)).sum((1, 2))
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


def _batches(
    features: Tensor, trials: Sequence[Trial], network: BCSA, burn_in: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Noisy z-scores, sensors present and targets, by fold. All steps' runs are drawn at once."""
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
    anchor = share.multinomial(settings.steps * settings.batch, replacement=True)
    anchor = anchor.view(len(trials), settings.steps, -1, 1).transpose(0, 1)
    reached = anchor - torch.randint_like(anchor, SCORED_SLICES) - burn_in + position
    index = reached.clamp(0, len(features) - 1)
    inside = (index == reached) & (segment[fold, index] == segment[fold, anchor])
    draw = torch.rand(*anchor.shape, sensors, device=device)
    worn = (draw >= settings.sensor_dropout) | (draw == draw.amax(-1, True))
    scored = inside & train[fold, index] & (position >= burn_in)
    wanted = torch.where(scored, targets.long()[fold, index], UNSCORED)

    owner = torch.tensor(np.repeat(range(sensors), network.widths), device=device)
    mean, gain = mean[:, None, None], gain[:, None, None]
    for rows, present, labels in zip(index, inside[..., None] & worn, wanted, strict=True):
        scores = features[rows].sub_(mean).mul_(gain).clamp_(-Z_LIMIT, Z_LIMIT)
        noise = _jitter(scores, settings.input_noise)
        noise.add_(_jitter(scores[:, :, :1], settings.offset_noise))
        yield torch.addcmul(noise, scores, present[..., owner]), present, labels


def _jitter(like: Tensor, sd: float) -> Tensor:
    return torch.empty_like(like).uniform_(-(3**0.5) * sd, 3**0.5 * sd)
