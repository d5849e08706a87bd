"""Traced programs on disk. JAX's own cache spares compiling, but only after tracing anew.

The key holds the package's source files, and cannot see a function that was replaced at run time.
So only the command line turns this store on, and only for programs without a user's code.
"""

import os
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from types import FunctionType
from typing import Any

import jax

from jaxstress.backend.stores import KEEP_PROGRAMS, store_folder
from jaxstress.storage.store import key_of, recall


def trace_once(facts: Any, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A stand-in for `function` on such arguments. `facts` are all else that shapes its program."""
    on_one_cpu = jax.default_backend() == "cpu" and jax.process_count() == 1
    is_kept = on_one_cpu and os.environ.get(KEEP_PROGRAMS) == "1"
    if not (is_kept and store_folder("compiled")):
        return function
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [(each.shape, each.dtype, each.sharding) for each in leaves]
    try:
        key = key_of(_describe(facts), structure, shapes, jax.config.values)
    except TypeError:
        return function

    def trace() -> tuple[bytearray, Any]:
        trees = []

        def flat(*leaves: Any) -> list[Any]:
            outputs, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            trees.append(tree)
            return outputs

        return jax.export.export(jax.jit(flat))(*leaves).serialize(), trees[0]

    serialised, tree = recall("compiled", key, trace)
    program = jax.export.deserialize(serialised)
    return lambda *arguments: tree.unflatten(program.call(*jax.tree.leaves(arguments)))


def _describe(value: Any) -> Any:
    """The value in plain types. Code that is not the package's own raises a `TypeError`."""
    if type(value) in (str, int, float, bool, type(None)):
        return value
    if isinstance(value, tuple):
        return [*map(_describe, value)]
    if isinstance(value, type | FunctionType) and value.__module__.startswith("jaxstress."):
        if "<" not in value.__qualname__:  # a closure has more to it than its name
            return value.__module__, value.__qualname__
    elif is_dataclass(value) and not isinstance(value, type):
        own = (getattr(value, each.name) for each in fields(value) if each.name != "parent")
        return _describe((type(value), *own))
    raise TypeError(value)
