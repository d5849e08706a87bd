"""The network of Ninh et al. (2022): an embedding and a head per sensor, and for their fusion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.features.table import Sensor
from jaxstress.models.estimators import NINH
from jaxstress.models.published import of_ninh
from jaxstress.models.spec import PLAIN, Defaults, NetworkSpec, widths_of
from jaxstress.nn.layers import BatchNorm
from jaxstress.nn.memoryless import Memoryless
from jaxstress.nn.network import Output
from jaxstress.nn.noise import Noise, dropped


class Branch(nn.Module):
    """Layers of linear map, batch normalisation, ReLU and dropout; then a linear head."""

    sizes: tuple[int, ...]
    classes: int
    number: int

    @nn.compact
    def __call__(
        self,
        values: Float[Array, "batch width"],
        present: Bool[Array, " batch"],
        noise: Noise | None,
    ) -> tuple[Float[Array, "batch embed"], Float[Array, "batch class"]]:
        for layer, size in enumerate(self.sizes):
            values = nn.Dense(size, use_bias=False, name=f"linear_{layer}")(values)
            values = BatchNorm(name=f"norm_{layer}")(values, present, noise is not None)
            values = dropped(nn.relu(values), noise, self.number * len(self.sizes) + layer)
        return values * present[:, None], nn.Dense(self.classes, name="head")(values)


class FusionNet(Memoryless):
    """In training the fusion head decides alone; otherwise the heads' mean probability does."""

    hidden: int
    embed: int

    @nn.compact
    def decide(
        self,
        sensors: list[Float[Array, "batch _width"]],
        present: Bool[Array, "batch sensor"],
        noise: Noise | None,
    ) -> Output:
        sizes = (self.hidden, self.embed)
        embeddings, heads = zip(
            *(
                Branch(sizes, self.classes, n, name=f"sensor_{n}")(values, present[:, n], noise)
                for n, values in enumerate(sensors)
            ),
            strict=True,
        )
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
    published = of_ninh("fusion network", 0.9450)
    defaults: ClassVar[Defaults] = {
        **PLAIN,
        **NINH,
        "dropout": 0.1,
        "branch_loss_weight": 1.0,
        "steps": 200,
        "batch": 2048,
    }

    def network(self, sensors: Sequence[Sensor], outputs: int) -> FusionNet:
        return FusionNet(outputs, widths_of(sensors), self.hidden, self.embed)
