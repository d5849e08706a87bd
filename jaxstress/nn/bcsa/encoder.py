"""`encoder`: the whole model again on each window, every token revised in every block.

This is Powell's encoder self-attention and pre-training mode. It has the weights of the
`score` model, but is another function: no block pools its window to one token.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.caches.bidirectional import WholeWindow
from jaxstress.caches.protocol import Variant
from jaxstress.caches.window import normalise, push, windows
from jaxstress.nn.bcsa.module import BCSA, Branches, Sequences
from jaxstress.nn.layers import Noise
from jaxstress.nn.network import Presence, Present


class Window(NamedTuple):
    embeddings: Float[Array, "sensor embed slot *stream"]
    present: Bool[Array, "sensor slot *stream"]


class Encoder(BCSA):
    """BCSA without a cache of scores. A branch's output is the mean of its window's tokens."""

    variant: Variant = WholeWindow()

    @property
    def reach(self) -> int | None:
        return None if self.predictor.remembers else self.variant.context

    def _encode(self, branches: Sequences, present: Presence, noise: Noise | None) -> Sequences:
        slices_last = (branches.transpose(2, 3, 1, 0), present.T)
        window = Window(*(windows(each, self.variant.context) for each in slices_last))
        return self._pool(window, noise).swapaxes(0, 1)

    def _init_encoder(self) -> Window:
        sensors, embed, context = len(self.widths), self.variant.embed, self.variant.context
        return Window(jnp.zeros((sensors, embed, context)), jnp.zeros((sensors, context), bool))

    def _encode_slice(
        self, cache: Any, branches: Branches, present: Present
    ) -> tuple[Window, Branches, None]:
        newest = jnp.moveaxis(branches, (-2, -1), (0, 1))
        cache = Window(push(cache.embeddings, newest, 2), push(cache.present, present.T, 1))
        return cache, self._pool(cache, None), None

    def _pool(self, window: Window, noise: Noise | None) -> Branches:
        """The mean of each window's tokens after the stacks, to which a window is a sequence."""
        *shape, slots = window.embeddings.shape[:3]
        tokens = window.embeddings.reshape(*shape, slots, -1).transpose(3, 2, 0, 1)
        present = window.present.reshape(shape[0], slots, -1).T
        tokens = super()._encode(tokens, present, noise)
        means = jnp.einsum("wkme,wkm->wme", tokens, normalise(present * 1.0, axis=1))
        return means.reshape(*window.present.shape[2:], *shape)
