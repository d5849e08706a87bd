"""A trained model, and saving it.

A saved model is a folder:

- `model.json` holds the `format`, the classes, the settings, each sensor's features, the
  provenance, and SHA-256 checksums of itself and of every other file. The provenance names the
  training subjects, and has fingerprints of their recordings, which give no sample back.
- `weights-<id>/` is an Orbax checkpoint of the weights and the scaler. Nothing is pickled.
- A changed, truncated or missing file is an error. Settings that an older model lacks take the
  values that it was trained with. Features are matched by name, unit and look-back, and one that
  this release does not compute is an error.
- A save writes new weights, syncs them to disk, and then replaces `model.json`. So after a crash or
  a full disk, the folder holds the old model or the new one. Saves to one folder take turns, except
  on Windows and on file systems without locks.
- A folder that holds something other than a model is refused, before training starts.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from jaxstress.data.fingerprints import Marks, decode_marks
from jaxstress.data.sensors import match_sensors
from jaxstress.display import Displayed
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective, objective_of
from jaxstress.features.calibration import Calibration
from jaxstress.features.extract import Extractor, make_extractor
from jaxstress.features.judge import RULES
from jaxstress.features.schema import Sensor, WithSensors
from jaxstress.features.sets import FeatureSet, Streamed
from jaxstress.features.states import Thresholds
from jaxstress.nn.bcsa.transfer import swap_variant
from jaxstress.nn.network import Network, Variables, variable_shapes
from jaxstress.registry import short_name
from jaxstress.settings.flat import Settings, feature_set, resolve_defaults
from jaxstress.settings.resolve import calibration_of, describe_network, model_of
from jaxstress.storage.model_folder import to_files, write_folder
from jaxstress.storage.outputs import at_home

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxstress.workflows.training import Arrays

# The option that an older model with the cache `evict` gains. Its digest stays as it was.
NO_LIFETIME = "lifetime=0"


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["variables"],
    meta_fields=["settings", "classes", "sensors", "provenance", "untrained"],
)
@dataclass(frozen=True, eq=False, repr=False)
class Model(WithSensors, Displayed):
    """Weights and scaler (`variables`), with all that it takes to use them on new recordings.

    `untrained` sensors have columns but were never usable in training, so they count as unknown.
    Those without features are witnesses, which serve the states and the reference alone.
    It is a pytree of its `variables`, so it can be an argument of `jax.jit`.
    """

    settings: Settings
    classes: tuple[str, ...]
    sensors: tuple[Sensor, ...]
    variables: dict[str, Any]
    provenance: Mapping[str, Any]
    untrained: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", resolve_defaults(self.settings))

    def __repr__(self) -> str:
        does = f"pretrained by {self.pretext}" if self.pretext else f"for {self.objective.title}"
        origin, sensors = self.provenance.get("data", "unknown data"), ", ".join(self.kinds)
        return f"<Model: {short_name(self.settings.model)} {does}, from {sensors} of {origin}>"

    @classmethod
    def from_variables(
        cls, network: Network, variables: Variables, study: "Arrays", train: Any = None
    ) -> "Model":
        """A model to save, stream or fine-tune, from weights that you have trained.

        Args:
            network: A `BCSA`, or your own. Any fields of yours that no setting fills must have
                their defaults. If it has not as many logits as the study has classes, the model
                counts as pretrained, and serves only as a `start_from`.
            variables: Its weights and scaler, as in `Fitted.variables`.
            study: From `as_arrays`.
            train: `[slice]`, true for those that it learned or stopped from, whose subjects it
                will refuse to be scored on. By default, all.
        """
        bare, subjects = study.blueprint.bare, study.index["subject"]
        is_labelled = network.classes == len(study.classes)
        model = replace(
            study.blueprint.name_subjects(
                (subjects if train is None else subjects[train]).unique()
            ),
            settings=describe_network(bare.settings, network),
            classes=bare.classes if is_labelled else name_units(network.classes),
            variables=jax.device_get({name: dict(each) for name, each in variables.items()}),
        )
        shapes = [jax.tree.map(np.shape, v) for v in (model.variables, variable_shapes(network))]
        if model.network != network or shapes[0] != shapes[1] or bare.settings.paper_protocol:
            raise InputError(
                f"A saved model cannot stand for this {type(network).__name__}. Give the variables "
                "of one fold, the study's widths, defaults for your fields, and no paper_protocol."
            )
        model, facts = model.with_own_training(["fit"]), {"pretext": "your own loss"}
        return model if is_labelled else replace(model, provenance={**model.provenance, **facts})

    def plot(self, data: Any = None) -> "Figure":
        """Draw what it says over the recordings of `data`, or by default of a simulated person."""
        return self._plot(data)

    @property
    def pretext(self) -> str:
        """What it was pretrained by, if it has learned no labels."""
        return self.provenance.get("pretext", "")

    @cached_property
    def network(self) -> Network:
        return model_of(self.settings).network(self.deciding, len(self.classes))

    @property
    def deciding(self) -> tuple[Sensor, ...]:
        """The sensors that the network takes."""
        return tuple(each for each in self.sensors if each.features)

    @property
    def objective(self) -> Objective:
        return objective_of(self.classes)

    @property
    def calibration(self) -> Calibration | None:
        return calibration_of(self.settings)

    @property
    def takes_baseline(self) -> bool:
        """Whether it measures a person from their own values, which a baseline can give."""
        return self.settings.reference or bool(self.calibration)

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each sensor that the model knows."""
        return {each.name: each.kind for each in self.sensors if each.name not in self.untrained}

    @property
    def watched(self) -> str:
        """What an alarm follows by default. A classifier may have no such class."""
        return self.objective.watched

    def digest(self) -> str:
        """A hash that tells trained models apart, and is the same after saving and loading."""
        shape: tuple = (self.settings.cache, self.settings.predictor, self.settings.calibration)
        shape = (*shape, *(each for each in self.settings.cache_options if each != NO_LIFETIME))
        shape += ("reference",) * self.settings.reference
        digest = hashlib.sha256(repr((self.classes, self.columns, *map(str, shape))).encode())
        for leaf in jax.tree.leaves(self.variables):
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()

    def with_cache(self, cache: Any = None, *, context: int | None = None) -> "Model":
        """This model with another `cache`, or a shorter `context`, under its trained weights.

        Their shapes must allow that, as those of `kv` and `int8` do, or of `score` and `prefix`.
        """
        changes: dict[str, Any] = {} if cache is None else {"cache": cache, "cache_options": ()}
        settings = replace(self.settings, **changes, context=context or self.settings.context)
        other = replace(self, settings=settings)
        return replace(other, variables=swap_variant(self.network, self.variables, other.network))

    def with_thresholds(self, thresholds: Sequence[str] | Mapping[str, float]) -> "Model":
        """This model with some `thresholds` of its states changed, given as in `Settings`."""
        if not (given := Settings(thresholds=cast(Any, thresholds)).thresholds):
            return self
        both = (*self.settings.thresholds, *given)
        return replace(self, settings=replace(self.settings, thresholds=both))

    def with_witnesses(self, kinds: Mapping[str, str]) -> "Model":
        """This model with those of these sensors (name to kind) that can tell of wear or exercise.

        There are none of a kind that it decides from, none unless it can decide from one of the
        others, and none for a model on other features than jaxstress's own.
        """
        deciding, matched = {s.name: s.kind for s in self.deciding}, self.match(kinds, partly=True)
        others = kinds.keys() - matched.keys() - {each.name for each in self.sensors}
        able = RULES.keys() - deciding.values() if type(self.feature_set) is Streamed else ()
        added = [Sensor(name, kinds[name], ()) for name in sorted(others) if kinds[name] in able]
        if not added or deciding.keys().isdisjoint(matched.values()):
            return self
        return self._witnessed.setdefault((*added,), replace(self, sensors=(*self.sensors, *added)))

    @cached_property
    def _witnessed(self) -> dict[tuple[Sensor, ...], "Model"]:
        """The results of `with_witnesses`, so that each is compiled once."""
        return {}

    @cached_property
    def thresholds(self) -> Thresholds:
        return Thresholds.of(self.settings.thresholds)

    @cached_property
    def feature_set(self) -> FeatureSet:
        return feature_set(self.settings)

    @cached_property
    def extractors(self) -> dict[str, Extractor]:
        return {each.name: _make_extractor(self.feature_set, each) for each in self.sensors}

    @property
    def trained_on(self) -> dict[str, Sequence[str]]:
        """The subjects of each study that shaped the weights."""
        origin = self.provenance
        name, others = origin.get("data", ""), origin.get("auxiliary", {})
        return {**others, name: [*others.get(name, ()), *origin.get("subjects", ())]}

    def with_own_training(self, parts: Sequence[str]) -> "Model":
        """The model with a record of what a user gave in place of our training, if anything."""
        return replace(self, provenance={**self.provenance, "own": [*parts]}) if parts else self

    @property
    def fingerprints(self) -> Marks:
        """The keys by which its training recordings are recognised. An old model has none."""
        return decode_marks(self.provenance.get("fingerprints", ""))

    def seen_among(self, study: str, subjects: Sequence[str]) -> tuple[str, ...]:
        """Find the subjects that it was trained on, by their names and their study's."""
        trained = self.trained_on
        # In a pool, a subject's name begins with their study's.
        known = {
            whole for of, names in trained.items() for n in names for whole in (n, f"{of}/{n}")
        }
        return tuple(n for n in subjects if f"{study}/{n}" in known or ("/" in n and n in known))

    def match(self, kinds: Mapping[str, str], *, partly: bool = False) -> dict[str, str]:
        """The model's name for each given sensor (name to kind). `partly` omits unknown ones."""
        known, matched = self.kinds, match_sensors(self.kinds, kinds)
        if not partly and (unknown := [name for name in kinds if name not in matched]):
            raise InputError(
                f"The model does not know the sensor {', '.join(unknown)}. It knows "
                f"{', '.join(known)}. Give any of those, under those names."
            )
        return matched

    def save(self, path: str | Path) -> None:
        """Write a folder. A model that is there stays whole until this one takes its place."""
        arrays = name_arrays(self.variables)
        write_folder(self.describe() | {"arrays": list(arrays)}, to_files(arrays), at_home(path))

    def describe(self) -> dict[str, Any]:
        """All but the weights, as `model.json` has it."""
        return {
            "classes": self.classes,
            "settings": asdict(self.settings),
            "provenance": dict(self.provenance),
            "untrained": self.untrained,
            "sensors": [
                {"name": name, "kind": kind, "features": [asdict(each) for each in features]}
                for name, kind, features in self.sensors
            ],
        }


def name_units(count: int) -> tuple[str, ...]:
    """The `classes` of a pretrained model, whose outputs stand for none."""
    return tuple(f"unit {number}" for number in range(count))


def name_arrays(variables: Variables) -> dict[str, np.ndarray]:
    """The arrays that are stored of the variables, by their names."""
    leaves = jax.tree.leaves_with_path(variables)
    return {name_array(place): np.asarray(leaf) for place, leaf in leaves if np.size(leaf)}


def _make_extractor(features: FeatureSet, sensor: Sensor) -> Extractor:
    """Make the extractor of a sensor's stored features, matched by name, unit and look-back."""
    whole = make_extractor(features, sensor.kind)
    computed = {(each.name, each.unit, each.look_back_s): each for each in whole.features}
    try:
        return whole.keep(tuple(computed[f.name, f.unit, f.look_back_s] for f in sensor.features))
    except KeyError as error:
        name, unit, _ = error.args[0]
        raise InputError(features._why_missing(f"{sensor.name}.{name}", unit)) from None


def name_array(place: jax.tree_util.KeyPath) -> str:
    """The name under which an array of the variables is stored."""
    return jax.tree_util.keystr(place, simple=True, separator=".")
