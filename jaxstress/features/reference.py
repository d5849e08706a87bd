"""The person's reference: what is usual for each feature, from their own past alone.

A model that is trained with `reference` sees each feature as its change from this. It needs no
labels and no rest, and uses no later slice.

- A heart rate starts from 72 bpm, and skin responses from none. That weighs as much as 12 s of the
  person's own. Other features differ too much between people, and start from their first value. A
  `baseline` takes the place of both, and weighs as much as half an hour.
- For the first half hour it is the person's running 20th percentile, since much of a short sitting
  may be the stressor. Exercise does not count.
- From the third hour it is their running 60th percentile at like movement. There are five levels
  of movement, and one for none measured. Each forgets over four hours of its own time. In between,
  one passes evenly into the other. Any sooner, a stressor would become its own reference.
- Sleep counts for 1% of its length there. It is five minutes of stillness, or of a heart rate under
  65 bpm, or under 73 bpm and 12 below the usual.

The first quantile is exact. The others are followed by stochastic approximation (Robbins and Monro
1951), with steps in proportion to the feature's own spread. A person's recordings are taken in the
order of their clocks, or as they are listed if one has no clock. Of two that overlap, neither is
the other's past.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxstress.backend.xla import host_device, jit_on_host, scan_in_chunks
from jaxstress.data.sittings import Sitting, order_recordings
from jaxstress.features import states
from jaxstress.features.schema import SLICE_S, Sensor, count_by_sensor, spread_over_columns
from jaxstress.features.states import Reasons, are_usable, choose_sensors
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.features.transform import Baseline, check_flat, compress

# Stored models were trained with all of these numbers, so none may change.
MINUTE = 60 / SLICE_S
ADULT_BPM = 72.0
# By a feature's name, without its look-back, and its unit.
POPULATION = {
    **{(name, "bpm"): ADULT_BPM for name in ("heart_rate", "hr_mean", "pulse_rate")},
    ("scr_count", "1/min"): 0.0,
    ("scr_amplitude_sum", "µS/min"): 0.0,
}
POPULATION_SLICES, BASELINE_SLICES = 2.0, 30 * MINUTE
MOVEMENTS_G = np.array([0.02, 0.06, 0.15, 0.3, 0.55], np.float32)
CALM_QUANTILE, USUAL_QUANTILE = 0.2, 0.6
# The history over which the reference passes from calm to usual.
PASSAGE_SLICES = (30 * MINUTE, 120 * MINUTE)
# The calm quantile of so long a history is among this many of its lowest values.
LOWEST = round(CALM_QUANTILE * PASSAGE_SLICES[1]) + 1
# At a movement that is new, calm weighs this much.
CALM_SLICES = 3 * MINUTE
MEMORY_SLICES = 240 * MINUTE
GAIN = 6.0
# The rates of running means over about 40 s and five minutes.
QUICK, SLOW = 0.15, 0.02
STILL_G, STILL_SHARE = 0.015, 0.85
SLEEP_BPM, SLEEP_DROP_BPM, SLEEP_WEIGHT = (65.0, 73.0), 12.0, 0.01
CHUNK_SLICES = 256

Row = Float[Array, " column"]
Scalar = Float[Array, ""]


class Activity(NamedTuple):
    """What the person is doing, by any sensor. NaN is not measured."""

    heart_bpm: Float[Any, "*slice"]
    movement_g: Float[Any, "*slice"]
    is_exercise: Bool[Any, "*slice"]


class Calm(NamedTuple):
    """The lowest of the first two hours' values, in order, and how many values there were."""

    lowest: Float[Array, "rank column"]
    slices: Row


class Usual(NamedTuple):
    """Running quantiles, the mean distance of values from them, and the slices behind them."""

    level: Float[Array, "movement column"]
    spread: Float[Array, "movement column"]
    slices: Float[Array, "movement column"]


class State(NamedTuple):
    """All that is remembered of a person. After the features, the last column is the heart rate.

    Attributes:
        calm, usual: The quantiles of their past.
        start, start_slices: The population's values or their baseline, and its weight in slices.
        slices: The length of their history.
        movement_g: Its quick mean.
        measured, still: The shares of recent time with an accelerometer, and without moving.
        heart_bpm: Its slow mean.
    """

    calm: Calm
    usual: Usual
    start: Row
    start_slices: Row
    slices: Scalar
    movement_g: Scalar
    measured: Scalar
    still: Scalar
    heart_bpm: Scalar


def init(sensors: Sequence[Sensor], baseline: Float[Any, " statistic"] | None = None) -> State:
    """The state of a stranger, or one that `flatten` made a baseline of, unless that is NaN."""
    keys = [(f.name.rpartition("_")[0], f.unit) for sensor in sensors for f in sensor.features]
    known = compress(np.array([POPULATION.get(key, np.nan) for key in keys]), sensors)
    start = np.append(known, ADULT_BPM)
    calm = Calm(jnp.zeros((LOWEST, len(start)), jnp.float32), jnp.zeros(len(start), jnp.float32))
    usual = Usual(*jnp.zeros((3, len(MOVEMENTS_G) + 1, len(start)), jnp.float32))
    starts = jnp.float32([np.nan_to_num(start), POPULATION_SLICES * np.isfinite(start)])
    state = State(calm, usual, *starts, *jnp.float32([0, 0, 0, 0, ADULT_BPM]))
    if baseline is None:
        return state
    flat, unflatten = ravel_pytree(state)
    given = baseline if isinstance(baseline, jax.Array) else np.asarray(baseline)
    check_flat(given, len(flat))
    return unflatten(jnp.where(jnp.isfinite(given), jnp.float32(given), flat))


def seed(
    sensors: Sequence[Sensor], rest: Float[ArrayLike, " column"]
) -> Float[np.ndarray, " statistic"]:
    """Make a baseline of a person's features at rest, on their log scales and NaN where missing."""
    state, known = init(sensors), np.isfinite(rest := np.append(rest, np.nan))
    start = jnp.where(known, rest, state.start)
    count = jnp.where(known, BASELINE_SLICES, state.start_slices)
    return flatten(state._replace(start=start, start_slices=count))


def is_personal(state: State) -> bool:
    """Tell whether a state holds anything of one person."""
    return bool(state.slices > 0 or (state.start_slices > POPULATION_SLICES).any())


def flatten(state: State) -> Float[np.ndarray, " statistic"]:
    """The state as a baseline, which a later stream of the person's can start from."""
    return np.concatenate(jax.tree.leaves(state), axis=None)


def step(before: State, values: Row, activity: Activity) -> tuple[State, Row]:
    """Say what is usual now, and then take in a slice's features: on log scales, NaN if missing.

    A slice without any feature changes nothing.
    """
    state, is_seen = _follow_activity(before, activity), jnp.isfinite(values).any()
    values = jnp.append(values, activity.heart_bpm)
    maturity = jnp.interp(state.slices, jnp.float32(PASSAGE_SLICES), jnp.float32([0, 1]))
    likeness = _weigh_movements(state)
    usual = _find_usual(state, likeness, maturity)

    sleep_bpm = jnp.clip(usual[-1] - SLEEP_DROP_BPM, *SLEEP_BPM)
    is_slow = jnp.isfinite(activity.heart_bpm) & (state.heart_bpm < sleep_bpm)
    waking = jnp.where(is_slow | (state.still > STILL_SHARE), SLEEP_WEIGHT, 1)
    state = state._replace(
        calm=_follow_calm(state.calm, jnp.where(activity.is_exercise, jnp.nan, values)),
        usual=_follow_usual(state.usual, values, waking * likeness),
        slices=state.slices + 1,
    )
    return optax.tree.where(is_seen, state, before), usual[:-1]


def _follow_activity(state: State, activity: Activity) -> State:
    """Move the running means of movement and heart rate on, where those were measured."""
    heart_bpm, movement_g, _ = activity
    return state._replace(
        movement_g=state.movement_g + QUICK * jnp.nan_to_num(movement_g - state.movement_g),
        measured=state.measured + QUICK * (jnp.isfinite(movement_g) - state.measured),
        still=state.still + SLOW * ((movement_g < STILL_G) - state.still),
        heart_bpm=state.heart_bpm + SLOW * jnp.nan_to_num(heart_bpm - state.heart_bpm),
    )


def _weigh_movements(state: State) -> Float[Array, " movement"]:
    """Share a slice between the two nearest levels of movement, and that of none measured."""
    levels = np.arange(len(MOVEMENTS_G), dtype=np.float32)
    place = jnp.interp(jnp.log(state.movement_g + 1e-4), np.log(MOVEMENTS_G), levels)
    return jnp.append(state.measured * jnp.maximum(1 - abs(place - levels), 0), 1 - state.measured)


def _find_usual(state: State, likeness: Float[Array, " movement"], maturity: Scalar) -> Row:
    """Weigh the start, calm and the usual at like movement by the slices behind each."""
    (lowest, slices), known = state.calm, state.calm.slices + state.start_slices
    rank = jnp.int32(CALM_QUANTILE * (slices - 1) + 0.5)
    own = jnp.take_along_axis(lowest, rank[None], 0)[0]
    calm = (slices * own + state.start_slices * state.start) / jnp.maximum(known, 1)
    alike, leaning = likeness[:, None] * state.usual.slices, CALM_SLICES * (known > 0)
    usual = ((alike * state.usual.level).sum(0) + leaning * calm) / (alike.sum(0) + leaning)
    return usual + (known > 0) * (1 - maturity) * (calm - usual)


def _follow_calm(before: Calm, values: Row) -> Calm:
    """Put each value into its place among the lowest, until there are two hours of them."""
    counts = jnp.isfinite(values) & (before.slices < PASSAGE_SLICES[1])
    above = jnp.where(np.arange(LOWEST)[:, None] < before.slices, before.lowest, jnp.inf)
    below = jnp.vstack([values, before.lowest[:-1]])
    lowest = jnp.where(counts, jnp.minimum(jnp.maximum(values, below), above), before.lowest)
    return Calm(lowest, before.slices + counts)


def _follow_usual(before: Usual, values: Row, weights: Float[Array, " movement"]) -> Usual:
    """Step each quantile towards its value, and never past it."""
    weight = weights[:, None] * jnp.isfinite(values)
    level = jnp.where(before.slices > 0, before.level, jnp.nan_to_num(values))
    slices = jnp.minimum(before.slices + weight, MEMORY_SLICES)
    rate, distance = weight / jnp.maximum(slices, 1e-6), jnp.nan_to_num(values - level)
    spread = before.spread + rate * (abs(distance) - before.spread)
    reach = GAIN * spread * rate
    level += jnp.clip(distance, (USUAL_QUANTILE - 1) * reach, USUAL_QUANTILE * reach)
    return Usual(level, spread, slices)


def read_activity(
    signs: Mapping[str, Mapping[str, Float[Any, "*slice"]]],
    reasons: Mapping[str, Int[Any, "*slice"]],
) -> Activity:
    """Read the activity from the sensors' signs and reasons, by their names, in NumPy or JAX."""
    xp = (first := next(iter(reasons.values()))).__array_namespace__()
    heart_bpm = movement_g = xp.full(first.shape, np.nan, np.float32)
    is_exercise = xp.zeros(first.shape, bool)
    for name, own in sorted(signs.items()):
        if "rate_bpm" in own:
            is_known = are_usable(reasons[name]) & (own["rate_bpm"] > 0)
            heart_bpm = xp.where(is_known, own["rate_bpm"], heart_bpm)
        if "movement_g" in own:  # A lone accelerometer takes long stillness for lying on a table.
            is_known = (own["valid"] > 0.5) & (reasons[name] != states.UNFAMILIAR)
            movement_g = xp.where(is_known, own["movement_g"], movement_g)
        is_exercise |= reasons[name] == states.ACTIVE
    return Activity(heart_bpm, movement_g, is_exercise)


def keep_usable(values: Any, sensors: Sequence[Sensor], reasons: Reasons) -> tuple[Any, Reasons]:
    """The usable sensors' features on their log scales, and the reasons with one more fault.

    A sensor that gives none of its features, as when a pulse is lost, has a poor signal.
    """
    xp, widths = values.__array_namespace__(), [len(each.features) for each in sensors]
    is_blank = (count_by_sensor(xp.isfinite(values), widths) == 0) & np.array(widths, bool)
    reasons = xp.where(is_blank & (reasons == states.OK), states.POOR_SIGNAL, reasons)
    usable = spread_over_columns(are_usable(reasons), widths)
    return xp.where(usable, compress(values, sensors), np.nan), reasons


def add_reference(table: FeatureTable) -> FeatureTable:
    """Scan `step` over each person's judged recordings, and make that each slice's baseline."""
    values, reasons = keep_usable(table.values, table.sensors, table.reasons)
    usual, edges = np.empty_like(table.values), table.firsts
    stranger = jax.device_put(init(table.sensors), host_device())
    # A shifted copy of a person is someone else.
    sittings = [
        Sitting((r.study, r.subject, r.offset_s), r.started, len(r) * SLICE_S, {*r.sensors})
        for r in table.recordings
    ]
    scan = _compile_scan()
    ends: dict[int | None, State] = {None: stranger}
    for number, before in order_recordings(sittings):
        rows = slice(edges[number], edges[number + 1])
        own, activity = np.float32(values[rows]), _gather_activity(table.recordings[number])
        inputs = (own, np.isfinite(own), activity)
        ends[number], usual[rows] = scan_in_chunks(scan, ends[before], inputs, CHUNK_SLICES)
    return replace(
        table,
        present=choose_sensors(table.present, reasons),
        reasons=reasons,
        baselines=Baseline(usual),
        baseline_rows=np.arange(len(table)),
    )


def _gather_activity(recording: RecordingFeatures) -> Activity:
    """The activity by all of a recording's sensors, those that the table has dropped too."""
    signs = {name: each.signs for name, each in recording.sensors.items()}
    return read_activity(signs, {name: each.reasons for name, each in recording.sensors.items()})


@cache
def _compile_scan() -> Any:
    """A scan of `step` over a chunk. What fills up the last one is not `known`."""

    def scan(state: State, chunk: tuple[Array, Array, Activity]) -> tuple[State, Array]:
        values, known, activity = chunk
        inputs = (jnp.where(known, values, jnp.nan), activity)
        return jax.lax.scan(lambda state, one: step(state, *one), state, inputs)

    return jit_on_host(scan)
