"""Opening a saved model. Its folder never decides what code is imported."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxstress.data.sensors import KINDS
from jaxstress.errors import InputError, choose
from jaxstress.features.schema import Sensor
from jaxstress.nn.network import Network, variable_shapes
from jaxstress.pipeline.model import NO_LIFETIME, Model, name_array
from jaxstress.registry import is_own, local_name
from jaxstress.settings.files import settings_from
from jaxstress.settings.flat import SHIPPED_PREFIX, Settings, names_in
from jaxstress.settings.values import REGISTRIES, validate
from jaxstress.storage.model_folder import MANIFEST, explain_damage, from_files, read_folder
from jaxstress.storage.outputs import at_home

FOLDER = Path(__file__).with_name("pretrained")
SHIPPED: Mapping[str, Path] = {SHIPPED_PREFIX + name: FOLDER / name for name in ("wrist", "heart")}
# What `model.json` holds of a model.
_PARTS: dict[str, Any] = {
    "settings": dict[str, Any],
    "classes": tuple[str | int, ...],
    "sensors": tuple[Sensor, ...],
    "provenance": dict[str, Any],
    "untrained": tuple[str, ...],
}
# The settings that older models lack, with the values that those were trained with. A new setting
# is added here, and no value ever changes, whatever becomes of its default.
_ADDED_SETTINGS = {
    **dict.fromkeys(("by", "cache_options", "classes", "exclude", "fusion_weights", "ignore"), ()),
    **dict.fromkeys(("only", "paper_protocol", "stand_ins", "thresholds"), ()),
    **dict.fromkeys(("folds_per_device", "sequence_length", "stress_share", "train_subjects"), 0),
    **dict.fromkeys(("namesakes", "start_from", "timezone"), ""),
    **dict.fromkeys(("carry_cache", "embeddings", "pdf", "reference"), False),
    "folds": 5,
    "momentum": 0.9,
    "split": "subject",
}
# These shaped the training alone. Untrusted, they are reset, so that no later call imports them.
_OF_TRAINING = {"split": "subject", "swap_from": ""}


def load_model(path: str | Path, *, trust: Iterable[Any] = ()) -> Model:
    """Open a saved model, or `pretrained:wrist` or `pretrained:heart`.

    A model's folder never decides what code is imported. So if it was trained with a network,
    predictor, cache or feature set of your own, list those in `trust`, as classes or as
    `module:Name`. They are matched by their names.
    """
    folder = (shipped := shipped_folder(path)) or at_home(path)
    stored, files = read_folder(folder)
    bare = build_bare_model(stored, trust, folder)
    try:
        arrays = from_files(files, stored["arrays"])
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError):
        raise explain_damage(folder, f"{MANIFEST} does not describe its weights") from None
    provenance = {**bare.provenance, **({"shipped": str(path)} if shipped else {})}
    return attach_weights(replace(bare, provenance=provenance), arrays, folder)


def build_bare_model(stored: Mapping[str, Any], trust: Any, source: Path) -> Model:
    """The model of a stored description, without its variables."""
    try:
        found = _read_description(stored)
    except InputError as error:
        raise explain_damage(source, f"in {MANIFEST}, {str(error).rstrip('.')}") from None
    settings = migrate_settings(found.pop("settings"), source)
    return Model(apply_trust(settings, trust, source, _OF_TRAINING), **found, variables={})


def attach_weights(bare: Model, arrays: Mapping[str, np.ndarray], source: Path) -> Model:
    """The model with these stored arrays as its variables, if they fit its network."""
    try:
        return replace(bare, variables=_build_variables(bare.network, arrays))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def as_model(model: Model | str | Path) -> Model:
    """A model, opened if need be."""
    return model if isinstance(model, Model) else load_model(model)


def _read_description(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The parts of `model.json`, each in its type."""
    found = {key: validate(_PARTS[key], stored.get(key), key, strict=False) for key in _PARTS}
    sensors = found["sensors"]
    if not found["classes"] or not any(each.features for each in sensors):
        raise InputError("there is no class, or no sensor with features")
    if any(each.kind not in KINDS for each in sensors):
        raise InputError("a sensor has no known kind")
    return found


def migrate_settings(stored: Mapping[str, Any], folder: Path) -> Settings:
    """A model's settings, of which none is left to today's defaults."""
    values = _ADDED_SETTINGS | dict(stored)
    if unknown := values.keys() - names_in(Settings):
        raise InputError(
            f"The model {folder} has settings of a newer version ({', '.join(sorted(unknown))}). "
            "Upgrade jaxstress."
        )
    if missing := [n for n in names_in(Settings) if values.get(n) is None and n != "rate"]:
        raise explain_damage(folder, f"{MANIFEST} lacks the setting {min(missing)}")
    settings = settings_from(values, folder / MANIFEST)
    # That setting is as old as the lifetime of `evict`, whose slots had none before.
    if settings.cache == "evict" and "namesakes" not in stored:
        return replace(settings, cache_options=(*settings.cache_options, NO_LIFETIME))
    return settings


def apply_trust(
    settings: Settings, trust: Any, folder: Path, resets: Mapping[str, str]
) -> Settings:
    """The settings, with the user's own names in place of the stored ones of outside code.

    An untrusted one is an error, unless it has a value in `resets`.
    """
    given = [*trust] if isinstance(trust, list | tuple | set) else [trust]
    names: dict[str, Any] = {}
    for setting, registry in REGISTRIES.items():
        if is_own(stored := getattr(settings, setting)):
            # A cache's name is its class's, and its fields are settings of their own.
            things = [*given, *(type(n) for n in given if not isinstance(n, str | type))]
            own = (n if isinstance(n, str) else registry.name_of(n) for n in things)
            alike = (name for name in own if local_name(name) == local_name(stored))
            if (name := next(alike, resets.get(setting))) is None:
                raise InputError(
                    f"The model {folder} uses the {setting} {stored!r}, which is code from outside "
                    f"jaxstress. If you trust that code, name it: with --{setting} for loso and "
                    f"train, with --trust for other commands, or trust=[{local_name(stored)}]."
                )
            names[setting] = name
    return replace(settings, **names)


def _build_variables(network: Network, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The arrays in the tree that the network would make, so no type has to be stored."""
    tree = variable_shapes(network)
    wanted = {
        name_array(at): leaf.shape for at, leaf in jax.tree.leaves_with_path(tree) if leaf.size
    }
    if differing := wanted.items() ^ {name: each.shape for name, each in arrays.items()}.items():
        raise InputError(
            f"The weights do not fit the network at {min(differing)[0]}. Use the version of "
            "jaxstress, and of any class of your own, that trained the model, or train it again."
        )
    if not all(np.isfinite(each).all() for each in arrays.values()):
        raise InputError("The weights hold NaN or infinity, so training diverged. Train it again.")
    return dict(
        jax.tree.map_with_path(
            lambda at, leaf: (
                arrays[name_array(at)] if leaf.size else np.zeros(leaf.shape, leaf.dtype)
            ),
            tree,
        )
    )


def shipped_folder(name: object) -> Path | None:
    """The folder of a shipped model, or None for a name that is a path."""
    return (
        choose("shipped model", str(name), SHIPPED)
        if str(name).startswith(SHIPPED_PREFIX)
        else None
    )
