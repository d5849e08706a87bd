"""Stress detection from wearable signals in JAX.

The public names are those of `__init__.pyi`, here and in the subpackages that it lists. They are
imported on first use, so that the command line starts without JAX.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
_PACKAGES = ("caches", "dsp", "evaluation", "features", "nn", "pipeline", "training")
__all__ = [name for name in __dir__() if name not in _PACKAGES]
