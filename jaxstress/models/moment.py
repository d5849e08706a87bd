"""Embeddings of a frozen MOMENT encoder as features (Tavella 2026, sections 2.3.2 and 2.3.3).

MOMENT (Goswami et al. 2024) is a T5 encoder on short stretches of a series.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import signal

from jaxstress.backend.xla import jit
from jaxstress.errors import InputError, how_to_install, import_optional
from jaxstress.features.extract import Window, bridge_gaps
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import Feature
from jaxstress.features.sets import FeatureSet, Rows, Windows

SPAN_S = 64
PATCH_SAMPLES = 512
# So the rates are 8, 64 and 128 Hz.
PATCHES = {"eda": 1, "bvp": 8, "ecg": 16}
# Butterworth filters. EDA arrives at 4 Hz, where the paper's upper edge of 3 Hz removes nothing.
_FILTERS = {
    "eda": (2, 0.05, "highpass"),
    "bvp": (3, (0.5, 8), "bandpass"),
    "ecg": (2, (0.5, 40), "bandpass"),
}

REVIN_EPSILON = 1e-5

_EXACT = jax.lax.Precision.HIGHEST
_Linear = partial(nn.Dense, use_bias=False, precision=_EXACT)
Tokens = Float[Array, "series token embed"]

CONFIG, WEIGHTS = "config.json", "model.safetensors"
MAX_WEIGHTS_GB = 2
MAX_CONFIG_MB = 1
MAX_LAYERS = 64
_REMEDY = (
    "Give --moment-weights AutonLab/MOMENT-1-base (or -small) to download them from "
    f"Hugging Face, or a folder with that model's {CONFIG} and {WEIGHTS}."
)
# Other values of these would make another function.
_OF_MOMENT = {
    "revin_affine": False,
    "add_positional_embedding": True,
    "value_embedding_bias": False,
}
_OF_T5 = {"feed_forward_proj": "gated-gelu", "dense_act_fn": "gelu_new"}

_program = cache(lambda encoder: jit(encoder.apply))


def patches_of(kind: str, window: Window) -> Float[np.ndarray, "patch patch_sample"]:
    """A window filtered, cut and z-scored by patch. A recording's start is mirrored to fill it."""
    known = bridge_gaps(window)[:, 0]
    # A constant then filters to exact zeros, not to rounding errors that z-scores would magnify.
    whole = np.pad(known - known[0], (len(window) - len(known), 0), "reflect")
    # SciPy's default padding is far shorter than these filters take to settle.
    filtered = signal.sosfiltfilt(_sections(kind), whole, padtype="even", padlen=len(whole) // 2)
    samples = PATCHES[kind] * PATCH_SAMPLES
    resampled = signal.resample_poly(filtered, samples, len(filtered), padtype="antireflect")
    patches = resampled.reshape(-1, PATCH_SAMPLES)
    centred = patches - patches.mean(1, keepdims=True)
    return (centred / np.maximum(centred.std(1, keepdims=True), 1e-12)).astype(np.float32)


@cache
def _sections(kind: str) -> Float[np.ndarray, "section 6"]:
    return signal.butter(*_FILTERS[kind], fs=KINDS[kind].rate_hz, output="sos")


class T5Stack(nn.Module):
    """The encoder of T5 1.1 and Flan-T5. Layers have the names of a checkpoint's."""

    embed: int
    hidden: int
    heads: int
    head_size: int
    layers: int
    buckets: int = 32
    max_distance: int = 128
    epsilon: float = 1e-6

    @nn.compact
    def __call__(self, tokens: Tokens) -> Tokens:
        # All blocks share the first one's bias.
        name = _name(0, "SelfAttention.relative_attention_bias")
        table = nn.Embed(self.buckets, self.heads, name=name)
        bias = table(self._bucket_of_pairs(tokens.shape[1])).transpose(2, 0, 1)
        for block in range(self.layers):
            tokens += self._attend(block, tokens, bias)
            tokens += self._feed_forward(block, tokens)
        return nn.RMSNorm(self.epsilon, name="final_layer_norm")(tokens)

    def _attend(self, block: int, tokens: Tokens, bias: Float[Array, "head query key"]) -> Tokens:
        """T5 does not divide its scores by the root of a head's size."""
        normed = nn.RMSNorm(self.epsilon, name=_name(block, "layer_norm"))(tokens)
        size, by_head = self.heads * self.head_size, (*tokens.shape[:2], self.heads, -1)
        queries, keys, values = (
            _Linear(size, name=_name(block, f"SelfAttention.{each}"))(normed).reshape(by_head)
            for each in "qkv"
        )
        scores = jnp.einsum("sqhd,skhd->shqk", queries, keys, precision=_EXACT) + bias
        mixed = jnp.einsum("shqk,skhd->sqhd", jax.nn.softmax(scores), values, precision=_EXACT)
        output = _Linear(self.embed, name=_name(block, "SelfAttention.o"))
        return output(mixed.reshape(*tokens.shape[:2], size))

    def _feed_forward(self, block: int, tokens: Tokens) -> Tokens:
        normed = nn.RMSNorm(self.epsilon, name=_name(block, "layer_norm", 1))(tokens)
        gate, values = (
            _Linear(self.hidden, name=_name(block, f"DenseReluDense.wi_{each}", 1))(normed)
            for each in range(2)
        )
        output = _Linear(self.embed, name=_name(block, "DenseReluDense.wo", 1))
        return output(nn.gelu(gate, approximate=True) * values)

    def _bucket_of_pairs(self, tokens: int) -> Int[np.ndarray, "query key"]:
        """Half the buckets look ahead. Near distances have one each, and far ones share them."""
        ahead = np.arange(tokens) - np.arange(tokens)[:, None]
        distance, half, near = np.abs(ahead), self.buckets // 2, self.buckets // 4
        share = np.log2(np.maximum(distance, near) / near) / np.log2(self.max_distance / near)
        far = np.minimum(near + (share * (half - near) + 1e-9).astype(int), half - 1)
        return half * (ahead > 0) + np.where(distance < near, distance, far)


class Moment(nn.Module):
    """RevIN, a token for every `token_samples` with its position, the stack, and the mean."""

    stack: T5Stack
    token_samples: int

    @nn.compact
    def __call__(self, series: Float[Array, "series sample"]) -> Float[Array, "series embed"]:
        centred = series - series.mean(1, keepdims=True)
        normed = centred / (centred.std(1, keepdims=True) + REVIN_EPSILON)
        stretches = normed.reshape(len(series), -1, self.token_samples)
        tokens = _Linear(self.stack.embed, name="patch_embedding.value_embedding")(stretches)
        return self.stack(tokens + _positions(*tokens.shape[1:])).mean(1)


def _name(block: int, part: str, layer: int = 0) -> str:
    return f"block.{block}.layer.{layer}.{part}"


def _positions(tokens: int, embed: int) -> Float[np.ndarray, "token embed"]:
    angles = np.arange(tokens)[:, None] * 10_000 ** -(np.arange(0, embed, 2) / embed)
    return np.stack([np.sin(angles), np.cos(angles)], -1).reshape(tokens, embed).astype(np.float32)


class Weights(NamedTuple):
    encoder: Moment
    params: Any
    digest: str


@lru_cache(maxsize=1)
def load_weights(source: str) -> Weights:
    """A checkpoint, from a folder or by its name on Hugging Face. None of it is run as code."""
    if not source:
        raise InputError(
            f"MOMENT needs its pretrained weights. {how_to_install('moment')}. {_REMEDY}"
        )
    import_optional("safetensors", "moment", "MOMENT needs")
    encoder = _read_encoder(_find_file(source, CONFIG, MAX_CONFIG_MB * 1e6))
    shapes = param_shapes(encoder, (1, PATCH_SAMPLES))
    size = 4 * sum(leaf.size for leaf in jax.tree.leaves(shapes))
    _check_size(source, size, MAX_WEIGHTS_GB * 1e9)  # before the weights are downloaded
    params = read_params(_find_file(source, WEIGHTS, MAX_WEIGHTS_GB * 1e9), shapes)
    stack = encoder.stack
    digest = hashlib.sha256(repr((stack.heads, stack.max_distance, stack.epsilon)).encode())
    for leaf in jax.tree.leaves(params):
        digest.update(leaf.data)
    return Weights(encoder, jax.device_put(params), digest.hexdigest())


def stack_of(config: Mapping[str, Any]) -> T5Stack:
    """From the keys of a T5 configuration."""
    _check_values({"feed_forward_proj": "relu", **config}, _OF_T5)
    sizes = [config[key] for key in ("d_model", "d_ff", "num_heads", "d_kv", "num_layers")]
    buckets = config.get("relative_attention_num_buckets", T5Stack.buckets)
    distance = config.get("relative_attention_max_distance", T5Stack.max_distance)
    epsilon = float(config.get("layer_norm_epsilon", T5Stack.epsilon))
    whole = all(type(each) is int and 0 < each < 2**16 for each in (*sizes, buckets, distance))
    if not (whole and sizes[0] % 2 == 0 and sizes[-1] <= MAX_LAYERS and 4 <= buckets <= distance):
        raise ValueError("its sizes are out of range")
    embed, hidden, heads, head_size, layers = sizes
    return T5Stack(embed, hidden, heads, head_size, layers, buckets, distance, epsilon)


def param_shapes(module: nn.Module, input_shape: tuple[int, ...]) -> Any:
    inputs = np.zeros(input_shape, np.float32)
    return jax.eval_shape(lambda: module.init(jax.random.key(0), inputs))["params"]


def read_params(path: Path, shapes: Any) -> Any:
    """The tensors that `shapes` name. A `stack` is the checkpoint's encoder."""
    safetensors = import_optional("safetensors", "moment", "MOMENT needs")

    def read(place: jax.tree_util.KeyPath, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        *layers, part = (each.key for each in place)
        name = ".".join([*("encoder" if each == "stack" else each for each in layers), "weight"])
        tensor = file.get_tensor(name)
        tensor = np.ascontiguousarray(tensor.T if part == "kernel" else tensor, np.float32)
        if tensor.shape != wanted.shape or not np.isfinite(tensor).all():
            raise ValueError(f"{name} is not finite, or not of the shape that {CONFIG} gives")
        return tensor

    try:
        with safetensors.safe_open(path, "numpy") as file:
            return jax.tree.map_with_path(read, shapes)
    except (safetensors.SafetensorError, OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} does not hold MOMENT's weights: {error}. {_REMEDY}") from None


def _read_encoder(path: Path) -> Moment:
    try:
        config = json.loads(path.read_bytes())
        stack, samples = stack_of(config["t5_config"]), config["patch_len"]
        fixed = {"seq_len": PATCH_SAMPLES, "patch_stride_len": samples}
        _check_values(config, _OF_MOMENT | fixed)
        if type(samples) is not int or samples < 1 or PATCH_SAMPLES % samples:
            raise ValueError(f"patch_len does not divide {PATCH_SAMPLES}")
    except (OSError, KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} does not describe MOMENT: {cause}. {_REMEDY}") from None
    return Moment(stack, samples)


def _check_values(config: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    for key, value in wanted.items():
        if config.get(key, value) != value:
            raise ValueError(f"{key} is {config[key]!r}, and only {value!r} is supported")


def _find_file(source: str, name: str, max_bytes: float) -> Path:
    """A folder wins over a model of the same name."""
    folder = Path(source).expanduser()
    by_name = not folder.exists() and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    path = _download(source, name) if by_name else folder / name
    if not path.is_file():
        raise InputError(f"MOMENT's weights are not in {source}: there is no {path}. {_REMEDY}")
    _check_size(path, path.stat().st_size, max_bytes)
    return path


def _download(source: str, name: str) -> Path:
    """A copy in the hub's cache is used as it is, so that a newer one never outdates a model."""
    download = import_optional("huggingface_hub", "moment", "MOMENT needs").hf_hub_download
    with suppress(OSError, ValueError):
        return Path(download(source, name, local_files_only=True))
    try:
        return Path(download(source, name))
    # The hub's client also lets through the errors of whichever HTTP library it uses.
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"{source} is no folder, and its {name} could not be had from Hugging Face "
            f"({cause}). Check the name, or copy {CONFIG} and {WEIGHTS} to a folder and give that."
        ) from None


def _check_size(what: str | Path, size: int, limit: float) -> None:
    if size > limit:
        raise InputError(
            f"{what} takes {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f}. {_REMEDY}"
        )


@dataclass(frozen=True, kw_only=True)
class Embeddings(FeatureSet):
    """The embeddings of a window's patches, oldest first.

    Their unit names the weights, so that no saved model or store takes embeddings of other ones.
    """

    kinds = tuple(PATCHES)
    window: float = float(SPAN_S)
    moment_weights: str = ""

    @cached_property
    def _weights(self) -> Weights:
        return load_weights(self.moment_weights)

    def features(self, kind: str) -> tuple[Feature, ...]:
        if self.window != SPAN_S:
            raise InputError(
                f"The moment features have a window of {SPAN_S} s. Leave out --window."
            )
        encoder, _, digest = self._weights
        return tuple(
            Feature(f"patch_{patch}_{index}", f"MOMENT {digest[:16]}", SPAN_S)
            for patch in range(PATCHES[kind])
            for index in range(encoder.stack.embed)
        )

    def measure(self, kind: str, windows: Windows, rate_hz: int) -> Rows:
        """A window at a time, so that live use runs the same program."""
        encoder, params, _ = self._weights
        embed, variables = _program(encoder), {"params": params}
        return np.stack([np.ravel(embed(variables, patches_of(kind, each))) for each in windows])

    def _why_missing(self, column: str, unit: str) -> str:
        return (
            f"The model was trained with other weights than {self.moment_weights} holds. Put "
            "those back, or train it again."
        )
