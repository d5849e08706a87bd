"""Many streams at once, as a user would serve them: `nn.step_streams`, sharded over devices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float

from jaxstress.backend.xla import ONE_CORE_OPTIONS, compiler_options
from jaxstress.live.stepper import OPTIONS
from jaxstress.nn.network import Network, Variables
from jaxstress.nn.stepping import init_streams, step_streams

# A device's streams are filled up to whole vectors.
LANES = 16


class Streams:
    """NumPy slices in, probabilities out. One call takes a device's streams in so many `parts`."""

    def __init__(
        self, network: Network, variables: Variables, streams: int, devices: Sequence, parts: int
    ) -> None:
        together = LANES * -(-streams // (LANES * parts * len(devices)))
        columns, by_device = sum(network.widths), PartitionSpec("device")
        mesh = Mesh(np.array(devices), "device")

        @jax.jit
        def one_part(cache: Any, packed: jax.Array) -> Any:
            inputs, present = jnp.split(packed, [columns], 1)
            cache, output = step_streams(network, variables, cache, inputs, present > 0)
            return cache, jax.nn.softmax(output.logits)

        def advance(caches: Any, packed: jax.Array) -> Any:
            caches, chances = zip(*map(one_part, _first(caches), packed[0]), strict=True)
            return jax.tree.map(lambda leaf: leaf[None], (caches, jnp.stack(chances)))

        empty = jax.vmap(lambda: init_streams(network, variables, together), axis_size=mesh.size)
        empty = jax.jit(empty, out_shardings=NamedSharding(mesh, by_device))
        self._caches = tuple(empty() for _ in range(parts))
        self._packed = np.zeros((mesh.size, parts, together, columns + len(network.widths)), "f")
        self._advance = jax.jit(
            jax.shard_map(
                advance, mesh=mesh, in_specs=by_device, out_specs=by_device, check_vma=False
            ),
            donate_argnums=0,
            compiler_options=compiler_options(devices[0].platform, (*OPTIONS, *ONE_CORE_OPTIONS)),
        )

    def __call__(
        self, values: Float[np.ndarray, "stream column"], present: Bool[np.ndarray, "stream sensor"]
    ) -> Float[np.ndarray, "stream class"]:
        rows = self._packed.reshape(-1, self._packed.shape[-1])[: len(values)]
        np.concatenate((values, present), 1, out=rows)
        self._caches, chances = self._advance(self._caches, self._packed)
        return np.asarray(chances).reshape(-1, chances.shape[-1])[: len(values)]


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)
