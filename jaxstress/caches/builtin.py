"""The cache variants by name."""

from typing import TYPE_CHECKING

from jaxstress.registry import Registry

if TYPE_CHECKING:
    from jaxstress.caches.protocol import Variant

VARIANTS: "Registry[type[Variant]]" = Registry(
    "cache",
    "caches.protocol:Variant",
    {
        "score": "caches.score:Score",
        "kv": "caches.kv:KV",
        "recompute": "caches.bidirectional:Recompute",
        "anchor": "caches.anchor:Anchor",
        "linear": "caches.linear:Linear",
        "int8": "caches.int8:Int8",
        "delta": "caches.delta:Delta",
        "evict": "caches.evict:Evict",
        "prefix": "caches.prefix:Prefix",
        "none": "caches.controls:NoMemory",
        "mean": "caches.controls:MovingMean",
    },
)
