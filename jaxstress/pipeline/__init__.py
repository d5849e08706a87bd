"""One pure function from a slice of raw samples to a decision, for `jit`, `scan` and `vmap`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
