"""Networks with a classifier for each sensor, whose decisions are fused.

`FusionNet` is that of Ninh et al. (2022), and `LateFusion` that of Tavella (2026, section 2.3).
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.evaluation.paper import CHOOSE_ON_TEST, score_on_test
from jaxstress.features.table import FeatureTable, Sensor
from jaxstress.models.layers import Columns, Present, Worn
from jaxstress.models.moment import PATCHES
from jaxstress.models.spec import NetworkSpec, Search, find_defaults, find_figures, widths_of
from jaxstress.nn.bcsa.predictors import weighted_mean_of_present
from jaxstress.nn.feedforward import Memoryless
from jaxstress.nn.layers import BatchNorm, Noise, Parallel, drop_units
from jaxstress.nn.network import Output
from jaxstress.training.learner import Learner, Outcome, Trial

# Tavella's Table 2.3. Other kinds, and early fusion, are treated as the pulse.
HIDDEN = (256, 128)
DROPOUTS = {"eda": (0.6, 0.5), "bvp": (0.6, 0.3), "ecg": (0.7, 0.5)}
POOL_HIDDEN = 128
# The thesis's weights are multiples of 0.05. Four sensors make 1,771 sets of them.
PARTS = 20
MAX_SENSORS = 4
# A branch without any weight must still decide when it is alone.
LEAST_WEIGHT = 1e-3


class Branch(nn.Module):
    """Layers of linear map, batch normalisation, ReLU and dropout; then a linear head."""

    sizes: tuple[int, ...]
    classes: int
    number: int

    @nn.compact
    def __call__(
        self, values: Float[Array, "batch width"], present: Worn, noise: Noise | None
    ) -> tuple[Float[Array, "batch embed"], Float[Array, "batch class"]]:
        for layer, size in enumerate(self.sizes):
            values = nn.Dense(size, use_bias=False, name=f"linear_{layer}")(values)
            values = BatchNorm(name=f"norm_{layer}")(values, present, noise is not None)
            values = drop_units(nn.relu(values), noise, self.number * len(self.sizes) + layer)
        return values * present[:, None], nn.Dense(self.classes, name="head")(values)


class FusionNet(Memoryless):
    """Ninh et al.'s network: an embedding and a head per sensor, and for their fusion.

    In training the fusion head decides alone; otherwise the heads' mean probability does.
    """

    hidden: int
    embed: int

    @nn.compact
    def decide(self, sensors: Columns, present: Present, noise: Noise | None) -> Output:
        sizes = (self.hidden, self.embed)
        outputs = [
            Branch(sizes, self.classes, n, name=f"sensor_{n}")(values, present[:, n], noise)
            for n, values in enumerate(sensors)
        ]
        embeddings, heads = zip(*outputs, strict=True)
        if len(sensors) == 1:
            return Output(heads[0])
        fusion = Branch(sizes, self.classes, len(sensors), name="fusion")
        _, joint = fusion(jnp.concatenate(embeddings, 1), present.any(1), noise)
        branches = jnp.stack(heads, 1)
        if noise is not None:
            return Output(joint, branches)
        # A lone sensor has nothing to be fused with. With none, the unused output stays finite.
        votes = jnp.column_stack([present, present.sum(1) != 1])[..., None]
        log_p = nn.log_softmax(jnp.stack([*heads, joint], 1))
        mean = nn.logsumexp(jnp.where(votes, log_p, -jnp.inf), 1) - jnp.log(votes.sum(1))
        return Output(mean, branches)


@dataclass(frozen=True, kw_only=True)
class FusionNetSpec(NetworkSpec):
    hidden: int
    embed: int

    sums_branch_losses = True
    cites = ("ninh",)
    published = find_figures("fusion network")
    defaults = find_defaults("plain", "ninh", "fusion-net")

    def network(self, sensors: Sequence[Sensor], outputs: int) -> FusionNet:
        return FusionNet(outputs, widths_of(sensors), self.hidden, self.embed)


class PatchPool(nn.Module):
    """Equations 2.1 to 2.3."""

    @nn.compact
    def __call__(self, patches: Float[Array, "batch patch embed"]) -> Float[Array, "batch embed"]:
        if patches.shape[1] == 1:
            return patches[:, 0]
        hidden = jnp.tanh(Parallel(POOL_HIDDEN, name="project")([patches])[0])
        # It starts as the mean.
        context = self.param("context", nn.initializers.zeros, (POOL_HIDDEN,))
        return (jax.nn.softmax(hidden @ context)[..., None] * patches).sum(1)


class LateFusion(Memoryless):
    """A classifier per signal, fused by validation accuracy.

    A sensor's columns are its `patches`, one after the other.
    `early` joins the pooled sensors for one classifier, whose embedding is then every sensor's.
    `own_dropout` takes the settings' rate in place of the table's. `weights` replace the sensors'
    validation accuracies.
    """

    kinds: tuple[str, ...]
    patches: tuple[int, ...]
    early: bool = False
    own_dropout: bool = False
    weights: tuple[float, ...] = ()

    def setup(self) -> None:
        self.accuracy = self.variable("validation", "accuracy", jnp.ones, len(self.widths))

    @nn.compact
    def decide(self, sensors: Columns, present: Present, noise: Noise | None) -> Output:
        pooled = [
            PatchPool(name=f"pool_{index}")(each.reshape(len(each), self.patches[index], -1))
            for index, each in enumerate(sensors)
        ]
        if self.early:
            logits, shared = self._classify([jnp.concatenate(pooled, 1)], ("bvp",), noise)
            return Output(logits[0], embeddings=shared[0, :, None].repeat(len(sensors), 1))
        logits, embeddings = (x.swapaxes(0, 1) for x in self._classify(pooled, self.kinds, noise))
        # Equations 2.6 to 2.8. No gradient passes, so each branch learns from its own loss alone.
        chances = jax.nn.softmax(jax.lax.stop_gradient(logits))
        weights = jnp.array(self.weights) if self.weights else self.accuracy.value
        fused = weighted_mean_of_present(chances, jnp.log(weights), present)
        return Output(jnp.log(fused + 1e-12), logits, embeddings)

    def fit_validation(
        self,
        inputs: Float[Array, "sequence slice column"],
        present: Bool[Array, "sequence slice sensor"],
        targets: Int[Array, "sequence slice"],
        scored: Bool[Array, "sequence slice"],
    ) -> None:
        """A sensor that no validation subject wore gets the mean accuracy of the others."""
        if (branches := self(inputs, present).branches) is None:
            return
        counted, right = scored[..., None] & present, branches.argmax(-1) == targets[..., None]
        slices = counted.sum((0, 1))
        accuracy = (counted & right).sum((0, 1)) / jnp.maximum(slices, 1)
        typical = accuracy.sum() / jnp.maximum((slices > 0).sum(), 1)
        self.accuracy.value = jnp.maximum(jnp.where(slices > 0, accuracy, typical), LEAST_WEIGHT)

    def _classify(
        self, inputs: Columns, kinds: tuple[str, ...], noise: Noise | None
    ) -> tuple[Float[Array, "branch batch class"], Float[Array, "branch batch embed"]]:
        """The logits, and the last hidden layer."""
        rates = np.array([DROPOUTS.get(kind, DROPOUTS["bvp"]) for kind in kinds]).T[..., None, None]
        values: Any = inputs
        for layer, width in enumerate(HIDDEN):
            hidden = nn.relu(Parallel(width, name=f"hidden_{layer}")(values))
            values = drop_units(hidden, noise, layer, None if self.own_dropout else rates[layer])
        return Parallel(self.classes, name="heads")(values), hidden


@dataclass(frozen=True, kw_only=True)
class LateFusionSpec(NetworkSpec):
    early_fusion: bool
    features: str
    fusion_weights: tuple[str, ...] = ()
    paper_protocol: tuple[str, ...] = ()
    identify: bool = False
    embeddings: bool = False

    cites: ClassVar[tuple[str, ...]] = ("tavella",)
    ignores = ("attention_dropout",)
    defaults = find_defaults("plain", "late-fusion")

    @property
    def chooses_on_test(self) -> bool:
        return CHOOSE_ON_TEST in self.paper_protocol

    @property
    def weight_of(self) -> dict[str, float]:
        """The `fusion_weights` by sensor."""
        pairs = (each.rpartition("=") for each in self.fusion_weights)
        with suppress(ValueError):
            weights = {name.strip(): float(weight) for name, _, weight in pairs}
            if all(0 <= each <= 1 for each in weights.values()):
                return weights
        raise InputError(f"fusion_weights must be from 0 to 1: {','.join(self.fusion_weights)}.")

    def check(self, objective: Objective) -> None:
        if self.weight_of and self.early_fusion:
            raise InputError("Early fusion has one classifier. Leave out --fusion-weights.")
        needs_network = self.dann or self.identify or self.embeddings
        if self.chooses_on_test and (self.early_fusion or self.fusion_weights or needs_network):
            raise InputError(
                "choose-on-test chooses the weights of late fusion, and keeps no network. Leave "
                "out --early-fusion, --fusion-weights, --dann, --identify and --embeddings."
            )
        if not (self.early_fusion or self.branch_loss_weight):
            raise InputError(
                "Late fusion learns by its branches alone. Raise --branch-loss-weight."
            )

    def check_sensors(self, sensors: Sequence[Sensor]) -> None:
        names = [each.name for each in sensors]
        if self.fusion_weights and self.weight_of.keys() != set(names):
            raise InputError(f"fusion_weights must name each of {', '.join(names)}, and no other.")

    def choose_search(self, table: FeatureTable) -> Search | None:
        return grid_search if self.chooses_on_test else None

    def network(self, sensors: Sequence[Sensor], outputs: int) -> LateFusion:
        weights = (max(self.weight_of.get(each.name, 0), LEAST_WEIGHT) for each in sensors)
        return LateFusion(
            classes=outputs,
            widths=widths_of(sensors),
            kinds=tuple(sensor.kind for sensor in sensors),
            patches=tuple(PATCHES[s.kind] if self.features == "moment" else 1 for s in sensors),
            early=self.early_fusion,
            own_dropout=self.dropout > 0,
            weights=tuple(weights) if self.fusion_weights else (),
        )


def grid_search(learner: Learner, table: FeatureTable, trials: Sequence[Trial]) -> list[Outcome]:
    """One set of fusion weights for all folds: those with the best test F1 (section 4.3).

    Each sensor's classifier is trained alone.
    """
    if (count := len(table.sensors)) > MAX_SENSORS:
        raise InputError(
            f"The grid of fusion weights takes {MAX_SENSORS} sensors at most, not {count}. Choose "
            "fewer with --sensors."
        )
    alone = (table.select(np.repeat(own, table.widths)) for own in np.eye(count, dtype=bool))
    by_sensor = [[each.estimates for each in learner(own, trials)] for own in alone]
    chances = [np.stack(each, 1) for each in zip(*by_sensor, strict=True)]
    present = [table.present[trial.test] & trial.known_sensors(table) for trial in trials]

    def fuse(weights: Float[np.ndarray, " sensor"]) -> Iterator[Float[np.ndarray, "test class"]]:
        for own, worn in zip(chances, present, strict=True):
            # Where no sensor is present, the estimate goes unused.
            say = np.maximum(weights, LEAST_WEIGHT) * (worn | ~worn.any(1, keepdims=True))
            yield (say[..., None] * own).sum(1) / say.sum(1, keepdims=True)

    parts = (each for each in product(range(PARTS + 1), repeat=count) if sum(each) == PARTS)
    grid = np.array(list(parts)) / PARTS
    best = max(grid, key=lambda weights: score_on_test("macro_f1", trials, fuse(weights)))
    named = ",".join(f"{s.name}={weight:g}" for s, weight in zip(table.sensors, best, strict=True))
    return [
        replace(Outcome.of(table, trial, estimates), chosen={"fusion_weights": named})
        for trial, estimates in zip(trials, fuse(best), strict=True)
    ]


class MomentSpec(LateFusionSpec):
    """Late fusion on MOMENT's embeddings."""

    cites = ("tavella", "moment")
    defaults = find_defaults("plain", "late-fusion", "moment")

    def check(self, objective: Objective) -> None:
        super().check(objective)
        if self.features != self.defaults["features"]:
            raise InputError(
                f"moment is late-fusion on the moment features, not {self.features}. Choose "
                "late-fusion."
            )
