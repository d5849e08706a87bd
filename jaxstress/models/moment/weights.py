"""A MOMENT checkpoint, from a folder or by its name on Hugging Face. None of it is run as code."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from jaxstress.errors import InputError, how_to_install, import_optional
from jaxstress.models.moment.encoder import Moment, T5Stack
from jaxstress.models.moment.patches import PATCH_SAMPLES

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


class Weights(NamedTuple):
    encoder: Moment
    params: Any
    digest: str


@lru_cache(maxsize=1)
def load_weights(source: str) -> Weights:
    if not source:
        raise InputError(
            f"MOMENT needs its pretrained weights. {how_to_install('moment')}. {_REMEDY}"
        )
    import_optional("safetensors", "moment", "MOMENT needs")
    encoder = _encoder_of(_file(source, CONFIG, MAX_CONFIG_MB * 1e6))
    shapes = param_shapes(encoder, (1, PATCH_SAMPLES))
    # Before the weights are downloaded.
    _check_size(
        source, 4 * sum(leaf.size for leaf in jax.tree.leaves(shapes)), MAX_WEIGHTS_GB * 1e9
    )
    params = read_params(_file(source, WEIGHTS, MAX_WEIGHTS_GB * 1e9), shapes)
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


def _encoder_of(path: Path) -> Moment:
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


def _file(source: str, name: str, max_bytes: float) -> Path:
    """A folder wins over a model of the same name."""
    folder = Path(source).expanduser()
    by_name = not folder.exists() and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    path = _downloaded(source, name) if by_name else folder / name
    if not path.is_file():
        raise InputError(f"MOMENT's weights are not in {source}: there is no {path}. {_REMEDY}")
    _check_size(path, path.stat().st_size, max_bytes)
    return path


def _downloaded(source: str, name: str) -> Path:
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
