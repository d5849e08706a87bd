"""BCSA as a model: its options, and Powell's recipe of training."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from jaxstress.caches.builtin import VARIANTS, make_variant
from jaxstress.data.sensors import PLACES, select_sensors
from jaxstress.errors import InputError
from jaxstress.models.spec import NetworkSpec, Recipe, find_defaults, find_figures, widths_of
from jaxstress.nn.bcsa import PREDICTORS
from jaxstress.training.stages import Stage

if TYPE_CHECKING:
    from jaxstress.evaluation.objectives import Objective
    from jaxstress.features.table import Sensor
    from jaxstress.nn.network import Network

# `--cache` also takes this, which is another network with the same weights.
ENCODER = "encoder"
# Powell resets the cache after 30 slices for a context of 6.
RESET_AFTER_CONTEXTS = 5


@dataclass(frozen=True, kw_only=True)
class BcsaSpec(NetworkSpec):
    cache: str
    cache_options: tuple[str, ...]
    predictor: str
    swap_from: str
    blocks: str
    context: int
    embed: int
    heads: int
    hidden: int
    modules: int
    cache_tune_steps: int

    title = "BCSA"
    ignores = ()
    predicts = ("classes", "index")
    defaults = find_defaults("bcsa")
    index_defaults = find_defaults("bcsa-index")
    cites = ("powell",)
    published = find_figures("BCSA")
    explains = True
    smaller = "--context or --batch, or choose a cache that grows slowly, such as kv or linear"

    def __post_init__(self) -> None:
        if self.embed % self.heads:
            raise InputError(f"heads ({self.heads}) must divide embed ({self.embed}).")

    def check(self, objective: Objective) -> None:
        for name in filter(None, (self.predictor, self.swap_from)):
            if PREDICTORS[name].needs_classes and len(objective.names) == 1:
                fit = [each for each in PREDICTORS if not PREDICTORS[each].needs_classes]
                raise InputError(f"The stress index needs a predictor of: {', '.join(fit)}.")

    def network(self, sensors: Sequence[Sensor], outputs: int) -> Network:
        from jaxstress.nn.bcsa.encoder import Encoder, WholeWindow
        from jaxstress.nn.bcsa.module import BCSA

        whole = self.cache == ENCODER
        module, variant = (Encoder, WholeWindow) if whole else (BCSA, VARIANTS[self.cache])
        return module(
            classes=outputs,
            widths=widths_of(sensors),
            variant=make_variant(variant, self.cache_options, self.embed, self.heads, self.context),
            predictor=PREDICTORS[self.predictor],
            hidden=self.hidden,
            modules=self.modules,
            blocks=self.blocks,
        )

    def check_sensors(self, sensors: Sequence[Sensor]) -> None:
        if self.blocks == "cross" and len(sensors) < 2:
            raise InputError("Cross-attention alone needs two or more sensors.")

    def activations(self, network: Any) -> int:
        from jaxstress.caches.bidirectional import Bidirectional
        from jaxstress.training.batches import Lengths

        queries = self.context if isinstance(network.variant, Bidirectional) else 1
        per_slice = self.context * (3 * self.heads * queries + 6 * self.embed) + self.hidden
        slices = Lengths.of(network, self.sequence_length, self.carry_cache).slices
        return slices * per_slice * len(network.widths) ** 2 * self.modules

    def stages(self, sensors: Sequence[Sensor]) -> list[Stage]:
        if not self.swap_from:
            return super().stages(sensors)
        before = replace(self, predictor=self.swap_from, swap_from="").stages(sensors)
        return [*before, Stage(self, trained="predictor")]

    def recipes(self) -> dict[str, Recipe]:
        return super().recipes() | {"thesis": self._list_powells_stages}

    def _list_powells_stages(self, sensors: Sequence[Sensor]) -> list[Stage]:
        """Powell's stages (4.5.1 to 4.5.3), less any whose group has no sensor or every sensor."""
        encoder = Stage(self).change(cache=ENCODER, cache_options=(), sensor_dropout=0)
        tuning, kinds = encoder.fine_tune(), {each.name: each.kind for each in sensors}
        stages = [encoder, tuning.change(sensor_dropout=1.0)]  # one sensor a sequence
        for group in ("physiological", "wrist", "chest"):
            with contextlib.suppress(InputError):
                if len(chosen := select_sensors(kinds, [group])) < len(kinds):
                    stages.append(replace(tuning, sensors=chosen))
        # MUSED's two other devices. WESAD's EMG is part of its chest device.
        apart = [name for name in sorted(kinds) if not name.startswith(PLACES)]
        for kind in ("emg", "fnirs"):
            if 0 < len(chosen := tuple(n for n in apart if kinds[n] == kind)) < len(kinds):
                stages.append(replace(tuning, sensors=chosen))
        cached = Stage(self, cold_slices=RESET_AFTER_CONTEXTS * self.context).fine_tune()
        return [*stages, cached.change(steps=self.cache_tune_steps)]
