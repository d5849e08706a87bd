import re

import jax
import jax.numpy as jnp
import pytest

from jaxstress import InputError, InputWarning, nn
from jaxstress.caches.builtin import VARIANTS
from jaxstress.caches.check import check_variant
from jaxstress.caches.protocol import Reach, Variant
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.terminal import as_text


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_of_the_table_keeps_the_laws(name):
    assert check_variant(VARIANTS[name](embed=8, heads=2, context=3)) is None


class Echo(Variant):
    """The smallest lawful variant: this slice's source plus the one before."""

    def init_params(self, key):
        return {"gain": jnp.ones(self.embed)}

    def init(self):
        return jnp.zeros(self.embed)

    def step(self, params, state, query_input, source_input, valid):
        return source_input * valid, params["gain"] * (state + source_input * valid)


class Grows(Echo):
    def step(self, params, state, query_input, source_input, valid):
        return jnp.append(state, 0), source_input


class ChangesDtype(Echo):
    def init(self):
        return jnp.zeros(self.embed, jnp.int32)


class Branches(Echo):
    def step(self, params, state, query_input, source_input, valid):
        return state, source_input if valid else query_input


class Peeks(Echo):
    def parallel(self, params, query_input, source_input, valid):
        return jnp.roll(self.scan(params, query_input, source_input, valid), -1, axis=1)


class IgnoresValid(Echo):
    def step(self, params, state, query_input, source_input, valid):
        return super().step(params, state, query_input, source_input, True)


class StartsFull(Echo):
    def init(self):
        return jnp.ones(self.embed)


class Understates(Echo):
    reach = Reach(queries=0, sources=0)


class Frozen(Echo):
    def step(self, params, *others):
        return super().step(jax.lax.stop_gradient(params), *others)


class DividesByZero(Echo):
    def step(self, params, state, query_input, source_input, valid):
        state, output = super().step(params, state, query_input, source_input, valid)
        return state, output / valid


class Unbatchable(Echo):
    def parallel(self, params, query_input, source_input, valid):
        valid = jax.pure_callback(lambda x: x, jax.ShapeDtypeStruct(valid.shape, bool), valid)
        return self.scan(params, query_input, source_input, valid)


@pytest.mark.parametrize(
    ("variant", "laws", "detail"),
    [
        (Grows, ["fixed shapes"], r"float32\[4\] into float32\[5\]"),
        (ChangesDtype, ["fixed shapes"], r"int32\[4\] into float32\[4\]"),
        (Branches, ["fixed shapes"], "boolean conversion"),
        (Peeks, ["streaming", "causality", "warm-up", "reach"], "change earlier outputs"),
        (IgnoresValid, ["warm-up"], "inputs of invalid slices"),
        (StartsFull, ["warm-up"], "fresh"),
        (Understates, ["reach"], "sources from more than the declared 0"),
        (Frozen, ["gradients"], "no gradient reaches .*gain"),
        (DividesByZero, ["finite outputs", "gradients", "long stream"], "NaN"),
        (Unbatchable, ["vmap"], "vmap"),
    ],
)
def test_a_broken_variant_is_told_which_laws_it_breaks(variant, laws, detail):
    with pytest.raises(InputError, match=detail) as caught:
        check_variant(variant(embed=4, heads=1, context=2))
    message = str(caught.value)
    assert re.findall(r"[:.] \[([a-z -]+)\] ", message) == laws
    assert as_text(message) == message  # the terminal would spell out a line break


@pytest.mark.parametrize("wrong", [Variant, dict, "kv"])
def test_what_is_no_whole_variant_is_refused(wrong):
    with pytest.raises(InputError, match="cache"):
        check_variant(wrong)


class Sums(Echo):
    reach = Reach(queries=0, sources=None)

    def step(self, params, state, query_input, source_input, valid):
        return state + source_input * valid, params["gain"] * (state + source_input * valid)


def test_a_reach_of_none_is_no_bound_on_that_input():
    variant = Sums(embed=4, heads=1, context=2)
    with pytest.warns(InputWarning, match="Sums grow"):
        check_variant(variant)
    assert BCSA(classes=2, widths=(3, 3), variant=variant).reach is None


def test_a_cache_that_stops_taking_in_new_slices_is_warned_of():
    with pytest.warns(InputWarning, match="heed new slices less"):
        check_variant(Averages(embed=4, heads=1, context=2))


class Averages(Sums):
    def init(self):
        return super().init(), jnp.zeros(())

    def step(self, params, state, query_input, source_input, valid):
        total, count = state[0] + source_input * valid, state[1] + valid
        return (total, count), params["gain"] * total / jnp.maximum(count, 1)


class Stateless(Echo):
    def init(self):
        return ()

    def step(self, params, state, query_input, source_input, valid):
        return state, params["gain"] * source_input * valid


def test_a_variant_without_a_state_streams():
    network, inputs = BCSA(2, (1, 1), Stateless(4, 1, 2), hidden=2), jnp.ones((3, 2))
    variables = jax.eval_shape(network.init, jax.random.key(0), inputs[None])
    _, output = jax.eval_shape(
        lambda own: nn.stream(network, own, None, inputs, inputs > 0), variables
    )
    assert output.logits.shape == (3, 2)


def test_a_parallel_that_takes_another_layout_is_told_the_right_one():
    class Turned(Stateless):
        def parallel(self, params, query_input, source_input, valid):
            return source_input * valid[..., None]

    with pytest.raises(InputError, match=r"`parallel` fails on inputs of \[embed, slice, sequence"):
        check_variant(Turned)
