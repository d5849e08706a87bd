"""Each sensor's reason, slice by slice, as a pure `init` and `step`.

The sensors of one band vote on whether it is worn, and their votes add up over a few slices.
"""

from collections.abc import Mapping
from dataclasses import astuple, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxstress.backend.chunks import scan_in_chunks
from jaxstress.backend.xla import host_device, jit_on_host
from jaxstress.data.sensors import BAND, site_of
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.wear.reasons import (
    ACTIVE,
    LACKING,
    NOT_WORN,
    OK,
    POOR_SIGNAL,
    UNFAMILIAR,
    choose_sensors,
)
from jaxstress.features.wear.thresholds import Thresholds
from jaxstress.features.wear.votes import ABSTAINING, RULES, Memory, Signs, Vote

# The odds stay within this, so that hours of wear do not delay a removal.
MAX_LOG_ODDS = 4.0
CHUNK_SLICES = 256

# Each sensor's kind by its name, in the order of the arrays.
Kinds = Mapping[str, str]


class State(NamedTuple):
    """By sensor: the log odds that its band is worn, whether it has sent, and its rule's memory."""

    log_odds: Float[Array, " sensor"]
    has_sent: Bool[Array, " sensor"]
    memories: dict[str, Memory]


def init(kinds: Kinds) -> State:
    """The state before the first slice, in which wear is as likely as not."""
    memories = {name: dict(RULES.get(kind, ABSTAINING).memory) for name, kind in kinds.items()}
    zeros = np.zeros(len(kinds))
    return State(jnp.float32(zeros), jnp.bool(zeros), jax.tree.map(np.float32, memories))


def step(
    kinds: Kinds,
    limits: Thresholds,
    state: State,
    signs: Mapping[str, Signs],
    present: Bool[Array, " sensor"],
) -> tuple[State, Int[Array, " sensor"]]:
    """Judge one slice by its sensors' signs, and give each sensor's reason."""
    memories, cast = {}, []
    for (name, kind), is_present in zip(kinds.items(), present, strict=True):
        rule = RULES.get(kind, ABSTAINING)
        memories[name], vote = rule.vote(state.memories[name], signs[name], is_present, limits)
        cast.append(vote)
    votes = Vote(*map(jnp.array, zip(*cast, strict=True)))
    valid = jnp.array([signs[name]["valid"] for name in kinds])
    outside = jnp.array([signs[name]["low"] + signs[name]["high"] for name in kinds])

    has_sent = state.has_sent | (valid + outside > 0)
    total = state.log_odds + jnp.where(_pair_by_band(kinds), votes.contact, 0).sum(1)
    log_odds = jnp.clip(jnp.float32(total), -MAX_LOG_ODDS, MAX_LOG_ODDS)
    # Out of all range, it is in another unit, unless that is how it reads off the skin.
    is_odd = votes.is_odd | ((outside > 0.5) & (votes.contact >= 0))
    reasons = jnp.where(votes.usable, OK, jnp.where(is_odd, UNFAMILIAR, POOR_SIGNAL))
    reasons = jnp.where(log_odds < -limits.not_worn, NOT_WORN, reasons)
    reasons = jnp.where(has_sent, reasons, LACKING)

    # Exercise needs an accelerometer, and is likelier at a high heart rate.
    is_ok = reasons == OK
    rhythm, effort = (jnp.where(is_ok, each, 0).max() for each in (votes.rhythm, votes.effort))
    reasons = jnp.where(is_ok & (rhythm * (1 + effort) > limits.active), ACTIVE, reasons)
    return State(log_odds, has_sent, memories), reasons.astype(jnp.int8)


def judged(
    sensors: Mapping[str, SensorFeatures], thresholds: Thresholds, hindsight: bool = False
) -> dict[str, SensorFeatures]:
    """Scan `step` over one recording: its sensors get `reasons`, and the unusable ones are masked.

    With `hindsight`, a band is off from when its odds began to fall. That uses later samples, so
    it is for describing a recording, and never for a model's input.
    """
    if not sensors:
        return {}
    kinds = {name: each.kind for name, each in sensors.items()}
    signs = {name: dict(each.signs) for name, each in sensors.items()}
    present = np.column_stack([each.present for each in sensors.values()])
    start = jax.device_put((np.array(astuple(thresholds), np.float32), init(kinds)), host_device())
    scan = _compile_scan(tuple(kinds.items()))
    _, (reasons, log_odds) = scan_in_chunks(scan, start, (signs, present), CHUNK_SLICES)
    if hindsight:
        falling = np.diff(log_odds, axis=0, prepend=0) < 0
        for n in reversed(range(len(reasons) - 1)):
            reasons[n, falling[n] & (reasons[n + 1] == NOT_WORN)] = NOT_WORN
    columns = zip(sensors.items(), choose_sensors(present, reasons).T, reasons.T, strict=True)
    return {name: replace(each, present=used, reasons=own) for (name, each), used, own in columns}


@cache
def _compile_scan(kinds: tuple[tuple[str, str], ...]) -> Any:
    """A scan of `step` that carries the thresholds, so that new ones compile nothing."""

    def advance(carry: tuple[Array, State], one: Any) -> Any:
        state, reasons = step(dict(kinds), Thresholds(*carry[0]), carry[1], *one)
        return (carry[0], state), (reasons, state.log_odds)

    return jit_on_host(lambda carry, chunk: jax.lax.scan(advance, carry, chunk))


def _pair_by_band(kinds: Kinds) -> Bool[np.ndarray, "sensor sensor"]:
    """Mark the pairs of sensors that come off together. Any other kind is a band of its own."""
    bands = [(site_of(name, kind),) if kind in BAND else name for name, kind in kinds.items()]
    return np.array([[one == other for other in bands] for one in bands])
