"""The laws that a cache variant must keep, tried on random inputs with gaps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.backend.xla import jit
from jaxstress.caches.protocol import Params, Variant
from jaxstress.errors import InputError, warn

TOLERANCE = 1e-4  # of the largest output
SEQUENCES = 3
LONG_SLICES = 2400  # four hours
DRIFT = 4

Tokens = Float[np.ndarray, "embed slice sequence"]
Faults = Iterator[str]
Law = Callable[[Any], Faults]


class Inputs(NamedTuple):
    queries: Tokens
    sources: Tokens
    valid: Bool[np.ndarray, "slice sequence"]


class _Probe:
    """A variant with weights and inputs. Inputs keep one shape, so that each path compiles once."""

    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        self.random = np.random.default_rng(0)
        self.noise: Any = partial(self.random.standard_normal, dtype=np.float32)
        context = variant.context
        reach = max(filter(None, variant.reach or ()), default=0)
        self.slices = variant.pinned + reach + 3 * context + 8

        # Sequence 0 is whole, 1 has scattered gaps, and 2 starts late and has a long gap.
        valid = np.ones((self.slices, SEQUENCES), bool)
        valid[1:, 1] = self.random.random(self.slices - 1) > 0.3
        valid[:2, 2] = valid[4 : 5 + context, 2] = False
        shape = (variant.embed, self.slices, SEQUENCES)
        self.inputs = Inputs(self.noise(shape), self.noise(shape), valid)
        self.time = np.arange(self.slices)[:, None]
        self.cuts = (1, self.slices // 2, self.slices - 1)
        # The outputs that a model reads: those with a valid slice in the window.
        windows = (valid[max(0, t + 1 - context) : t + 1] for t in range(self.slices))
        self.read = np.array([each.any(0) for each in windows])
        self.parallel = jit(variant.parallel)

    @cached_property
    def params(self) -> Params:
        """Weights moved off their first values, because a weight of zero can hide a fault."""
        params = jit(self.variant.init_params)(jax.random.key(0))
        return jax.tree.map(lambda leaf: np.asarray(leaf) + 0.2 * self.noise(leaf.shape), params)

    def run(self, inputs: Inputs) -> Tokens:
        try:
            return np.asarray(self.parallel(self.params, *inputs))
        except (TypeError, ValueError) as error:
            shape = f"[embed, slice, sequence] = {[*inputs.queries.shape]}"
            raise InputError(f"`parallel` fails on inputs of {shape}: {error}") from error

    @cached_property
    def output(self) -> Tokens:
        return self.run(self.inputs)

    @cached_property
    def streamed(self) -> Tokens:
        step, empty = jit(self.variant.step), jit(self.variant.init)()
        outputs = np.empty_like(self.inputs.queries)
        for sequence in range(SEQUENCES):
            state = empty
            for t in range(self.slices):
                one_slice = (array[..., t, sequence] for array in self.inputs)
                state, outputs[:, t, sequence] = step(self.params, state, *one_slice)
        return outputs

    def run_redrawn(self, where: np.ndarray, fields: Sequence[str] = Inputs._fields) -> Tokens:
        """The output after some inputs are drawn again at the slices `where`."""
        queries, sources, valid = self.inputs
        if "queries" in fields:
            queries = np.where(where, self.noise(queries.shape), queries)
        if "sources" in fields:
            sources = np.where(where, self.noise(sources.shape), sources)
        return self.run(Inputs(queries, sources, valid ^ where if "valid" in fields else valid))


def compare(fault: str, actual: np.ndarray, expected: np.ndarray, where: np.ndarray) -> Faults:
    """The fault, if outputs `[item, slice, sequence]` differ anywhere in `where`."""
    where = where & np.isfinite(expected).all(0)  # the law of finite outputs reports the others
    error = np.abs(np.where(where, actual, 0) - np.where(where, expected, 0)).max(0)
    wrong = ~(error <= TOLERANCE * np.abs(np.where(where, expected, 0)).max())
    if wrong.any():
        yield f"{fault} (by up to {error.max():.2g}, first at slice {wrong.any(1).argmax()})"


def _layout(tree: Any) -> dict[str, str]:
    """Each leaf's type and shape, by its path."""
    return {
        jax.tree_util.keystr(path): f"{leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def find_state_changes(before: Any, after: Any) -> Faults:
    """How a step fails to keep its state's structure, shapes and types."""
    old_tree, new_tree = (str(jax.tree.structure(state)) for state in (before, after))
    if old_tree != new_tree:
        yield f"the state starts as {old_tree}, but `step` returns {new_tree}"
    old, new = _layout(before), _layout(after)
    for leaf in (leaf for leaf in old if old[leaf] != new[leaf]):
        yield f"`step` turns state{leaf} from {old[leaf]} into {new[leaf]}"


def _test_fixed_shapes(probe: _Probe) -> Faults:
    variant = probe.variant
    hash(variant)  # it is a static argument of every compiled program
    query, source, valid = (array[..., 0, 0] for array in probe.inputs)
    before = jax.eval_shape(variant.init)
    after, output = jax.eval_shape(variant.step, probe.params, before, query, source, valid)
    if fault := next(find_state_changes(before, after), None):
        yield fault
    elif _layout(output) != _layout(query):
        yield f"`step` must output float32[{variant.embed}], not {output}"
    elif _layout(probe.output) != _layout(probe.inputs.queries):
        yield f"`parallel` must output float32 in its inputs' shape, not {_layout(probe.output)}"
    weights = jax.eval_shape(variant.weights, probe.params, after, query)
    if weights is not None and (weights.ndim != 3 or weights.shape[0] != variant.heads):
        yield f"`weights` must have the axes [head, query, key], not the shape {weights.shape}"


def _test_finite_outputs(probe: _Probe) -> Faults:
    for name, output in (("step", probe.streamed), ("parallel", probe.output)):
        if not np.isfinite(output).all():
            yield f"`{name}` gives NaN or infinity; mind windows that hold no valid slice"


def _test_streaming(probe: _Probe) -> Faults:
    fault = "`parallel` differs from `step` taken slice by slice"
    yield from compare(fault, probe.output, probe.streamed, probe.read)


def find_leaks(probe: Any) -> Faults:
    """Faults of causality, in a variant or a network: the slices from each cut on are redrawn."""
    for cut in probe.cuts:
        later, fault = probe.time >= cut, f"slices from {cut} on change earlier outputs"
        yield from compare(fault, probe.run_redrawn(later), probe.output, probe.read & ~later)


def _test_warm_up(probe: _Probe) -> Faults:
    valid = probe.inputs.valid
    output = probe.run_redrawn(~valid, ("queries", "sources"))
    fault = "the inputs of invalid slices change the outputs of valid ones"
    yield from compare(fault, output, probe.output, valid)

    for lead in (1, probe.variant.context + 1):
        queries, sources, rolled = (np.roll(array, lead, axis=-2) for array in probe.inputs)
        output = probe.run(Inputs(queries, sources, rolled & (probe.time >= lead)))[:, lead:]
        fault = f"the state after {lead} invalid slices does not act like a fresh one"
        yield from compare(fault, output, probe.output[:, :-lead], probe.read[:-lead])


def _test_reach(probe: _Probe) -> Faults:
    variant, time = probe.variant, probe.time
    if variant.reach is None:
        return
    loose = time >= probe.inputs.valid.argmax(0) + variant.pinned
    for field, reach in variant.reach._asdict().items():
        for cut in () if reach is None else range(variant.pinned, probe.slices - reach - 1):
            output = probe.run_redrawn(loose & (time <= cut), [field])
            fault = f"outputs depend on {field} from more than the declared {reach} slices before"
            beyond = probe.read & (time > cut + reach)
            yield from compare(fault, output, probe.output, beyond)


def _test_gradients(probe: _Probe) -> Faults:
    direction = probe.noise(probe.output.shape) * probe.read

    def loss(params: Params, queries: Array, sources: Array, valid: Array) -> Array:
        return (probe.variant.parallel(params, queries, sources, valid) * direction).sum()

    params, *inputs = jit(jax.grad(loss, (0, 1, 2)))(probe.params, *probe.inputs)
    named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(params)}
    if broken := [name for name, leaf in named.items() if not np.isfinite(leaf).all()]:
        yield f"NaN or infinity in the gradient of {', '.join(broken)}"
    if not np.isfinite(inputs).all():
        yield "NaN or infinity in the gradient of the inputs"
    unreached = [name for name, leaf in named.items() if not np.asarray(leaf).any()]
    if unreached and probe.variant.context > 1:  # a softmax over one key has no gradient
        yield f"no gradient reaches {', '.join(unreached)}; use them or drop them in `init_params`"


def _test_vmap(probe: _Probe) -> Faults:
    """Faults under `vmap`: a model maps `step` and `parallel` over blocks, weights and all."""
    blocks = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), (probe.params, *probe.inputs))
    jax.eval_shape(jax.vmap(probe.variant.parallel), *blocks)
    output = np.asarray(jit(jax.vmap(probe.variant.scan))(*blocks))[1]
    fault = "`step` gives other outputs under `jax.vmap`"
    yield from compare(fault, output, probe.streamed, probe.read)


def _test_long_stream(probe: _Probe) -> Faults:
    """Faults over hours. Stream 1 differs from 0 in each block's last window, and 2 starts late."""
    variant, block = probe.variant, max(probe.slices, 64)
    slices = block * -(-LONG_SLICES // block)
    time = np.arange(slices)[:, None]
    queries, sources = probe.noise((2, variant.embed, slices, 1)).repeat(SEQUENCES, -1)
    sources[:, time[:, 0] % block >= block - variant.context, 1] *= -1
    valid = np.ones((slices, SEQUENCES), bool)
    valid[:-block, 2] = False
    output = np.asarray(jit(variant.scan)(probe.params, queries, sources, valid))
    if not (finite := np.isfinite(output).all((0, 2))).all():
        yield f"`step` gives NaN or infinity after {finite.argmin():,} slices"
    elif variant.reach and None not in variant.reach and not variant.pinned:
        fault = f"after {slices:,} slices, outputs differ from those of a stream that began lately"
        yield from compare(fault, output[..., :1], output[..., 2:], time == slices - 1)
    else:
        blocks = output.reshape(variant.embed, -1, block, SEQUENCES)[:, [0, -1]]
        size = np.abs(blocks[:, :, block // 2 :, 0]).mean((0, 2))
        heed = np.abs(np.diff(blocks[:, :, -variant.context :, :2])).mean((0, 2, 3))
        changes = {"grow": (size[1], size[0]), "heed new slices less": (heed[0], heed[1])}
        for change, (more, less) in changes.items():
            if more > DRIFT * less:
                warn(
                    f"From {block} to {slices:,} slices, the outputs of {type(variant).__name__} "
                    f"{change}, by over {DRIFT} times. Training sees far shorter sequences than a "
                    "recording, so let the cache forget, or raise --sequence-length."
                )


LAWS: dict[str, Law] = {
    "finite outputs": _test_finite_outputs,
    "streaming": _test_streaming,
    "causality": find_leaks,
    "warm-up": _test_warm_up,
    "reach": _test_reach,
    "gradients": _test_gradients,
    "vmap": _test_vmap,
    "long stream": _test_long_stream,
}


def check_variant(variant: Variant | type[Variant]) -> None:
    """Raise one `InputError` that lists each law that the variant breaks, and how.

    The laws are tried on random inputs with gaps, to 1e-4 of the largest output:

    - Fixed shapes: `step` keeps the state's structure, shapes and dtypes. The other laws are tried
      only if this one holds.
    - Finite outputs: none is NaN or infinite, even from an empty window.
    - Streaming: `parallel` equals `step` taken slice by slice.
    - Causality: no output depends on a later slice.
    - Warm-up: an invalid slice's inputs change no valid slice's output, and leading invalid slices
      act like a fresh state.
    - Reach: no output depends on slices beyond `reach`, apart from the `pinned` ones.
    - Gradients: through `parallel`, they are finite and reach every weight array.
    - vmap: `step` and `parallel` run under `jax.vmap`, and `step` gives the same outputs there.
    - Long stream: over four hours of slices, outputs stay finite and a bounded cache forgets. One
      with no bound gives a warning if it grows, or stops heeding new slices.

    Args:
        variant: A class, which is tried at its default sizes, or an instance with others.

    Example:
        >>> check_variant(KV(embed=4, heads=2, context=3))
    """
    if isinstance(variant, type) and issubclass(variant, Variant):
        try:
            variant = variant()
        except TypeError as error:
            raise InputError(f"Cannot make the cache {variant!r}: {error}.") from error
    if not isinstance(variant, Variant):
        raise InputError(f"A cache must be a subclass of jaxstress.Variant; {variant!r} is not.")
    enforce(f"The cache {type(variant).__name__}", _Probe(variant), _test_fixed_shapes, LAWS)


def enforce(who: str, probe: Any, shapes: Law, laws: Mapping[str, Law]) -> None:
    """Raise one error, of one line, for all laws that fail. None is tried while `shapes` fails."""
    with jax.default_matmul_precision("highest"):
        faults = _find_faults(probe, {"fixed shapes": shapes}) or _find_faults(probe, laws)
    if faults:
        # An exception's first line says what went wrong. The rest stays in the error's cause.
        firsts = {law: str(fault).strip().partition("\n")[0] for law, fault in faults.items()}
        listed = " ".join(f"[{law}] {fault.rstrip('.')}." for law, fault in firsts.items())
        cause = next((fault for fault in faults.values() if isinstance(fault, Exception)), None)
        raise InputError(f"{who} breaks these laws: {listed}") from cause


def _find_faults(probe: Any, laws: Mapping[str, Law]) -> dict[str, str | Exception]:
    """The first fault under each law. An error in the variant's own code counts as one."""
    faults: dict[str, str | Exception] = {}
    for name, law in laws.items():
        try:
            if fault := next(law(probe), None):
                faults[name] = fault
        except Exception as error:
            faults[name] = error
    return faults
