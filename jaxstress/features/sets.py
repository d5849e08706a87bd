"""The sets of features that `--features` chooses from. No JAX here, for the sake of `--help`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxstress.data import sensors
from jaxstress.errors import InputError, choose
from jaxstress.features.schema import LOOK_BACKS_S, SLICE_S, Feature
from jaxstress.registry import Registry, short_name

Windows = Float[np.ndarray, "window sample channel"]
Rows = Float[np.ndarray, "window feature"]

MAX_WINDOW_S = 300
_WINDOW_S = 60.0


@dataclass(frozen=True, kw_only=True)
class FeatureSet:
    """Features of the window that ends with each slice. A subclass writes `measure`, in NumPy.

    Give the class or an object as `Settings(features=...)`. Offline and live use run the same code.

    Attributes:
        kinds: The kinds of sensor that it has features for. By default, all.
        window: In seconds. For a class, the setting of that name replaces it.

    Example:
        >>> class Spread(FeatureSet):
        ...     kinds = ("eda", "temp")
        ...     window = 30.0
        ...
        ...     def measure(self, kind, windows, rate_hz):
        ...         return {"sd": np.nanstd(windows[..., 0], axis=1)}
        >>> settings = jaxstress.Settings(features=Spread)
        >>> list(jaxstress.extract_features(jaxstress.simulate(2, 12), settings))[4:]
        ['wrist_eda.sd', 'wrist_temp.sd']
    """

    kinds: ClassVar[tuple[str, ...]] = tuple(sensors.KINDS)
    window: float = _WINDOW_S
    is_streamed: ClassVar[bool] = False  # whether it is computed in JAX, as a part of `step`
    keeps_samples: ClassVar[bool] = False  # whether a network gets `Signals` in place of a row

    def __post_init__(self) -> None:
        if self.window is _WINDOW_S:  # A subclass that is no dataclass inherits this default.
            object.__setattr__(self, "window", type(self).window)
        if not SLICE_S <= self.window <= MAX_WINDOW_S:
            raise InputError(f"window must be from 6 to {MAX_WINDOW_S}, not {self.window}.")
        for kind in self.kinds or ("",):
            choose("kind of sensor", kind, dict.fromkeys(sensors.KINDS))

    def measure(self, kind: str, windows: Windows, rate_hz: int) -> Mapping[str, Any] | Rows:
        """A `[window]` array by name, NaN where missing, or `[window, feature]` as in `features`.

        Args:
            kind: One of `kinds`.
            windows: `[window, sample, channel]`, as long as the longest look-back of `features`.
                Gaps, and the time before the recording, are NaN, but each window's newest slice
                is usable. No window's result may depend on another's.
            rate_hz: The kind's rate, to which every signal is resampled.
        """
        raise InputError(f"The set of features {title_of(self)} is incomplete: define measure.")

    def features(self, kind: str) -> tuple[Feature, ...]:
        """A kind's columns. By default, the names that `measure` gives for a window of noise."""
        from jaxstress.features.kinds import KINDS

        rate_hz, channels = KINDS[kind].rate_hz, KINDS[kind].channels
        noise = np.random.default_rng(0).uniform(1, 2, (1, round(self.window * rate_hz), channels))
        if not (isinstance(named := self.measure(kind, noise, rate_hz), Mapping) and named):
            raise InputError(f"{title_of(self)}.measure must give a dict of named columns.")
        return tuple(Feature(str(name), "", float(self.window)) for name in named)

    def _why_missing(self, column: str, unit: str) -> str:
        """The message for a model's feature that this set does not compute."""
        return (
            f"The model needs the feature {column} in {unit or 'no unit'}, which this version of "
            f"{title_of(self)} does not compute. Use the version that trained it, or train it "
            "again."
        )


@dataclass(frozen=True, kw_only=True)
class Streamed(FeatureSet):
    """jaxstress's own features, which each kind measures in JAX, without a window."""

    window: ClassVar[float] = _WINDOW_S  # type: ignore[misc]
    look_back: float = 60.0
    is_streamed = True

    def __post_init__(self) -> None:
        if not SLICE_S <= self.look_back <= max(LOOK_BACKS_S) or self.look_back % SLICE_S:
            raise InputError(
                f"A look-back of {self.look_back:g} s is not possible. Choose a multiple of "
                f"{SLICE_S:g} s up to {max(LOOK_BACKS_S)} s, such as 6, 30 or 60."
            )

    def get_look_back(self, kind: str) -> float:
        return self.look_back

    def features(self, kind: str) -> tuple[Feature, ...]:
        from jaxstress.features import stream
        from jaxstress.features.kinds import KINDS

        return tuple(stream.place_features(KINDS[kind], self.get_look_back(kind)))


@dataclass(frozen=True, kw_only=True)
class Powell(Streamed):
    """The same features, of which only the pulse's and the breath's span more than one slice."""

    look_back: float = 30.0

    def get_look_back(self, kind: str) -> float:
        return self.look_back if kind in ("bvp", "resp") else SLICE_S


@dataclass(frozen=True, kw_only=True)
class Samples(Streamed):
    """The same features, and each slice's samples too, for a network that cuts its own windows."""

    keeps_samples = True


@dataclass(frozen=True, kw_only=True)
class Waves(Samples):
    """Those of the kinds that AttX has filters for, in its order."""

    kinds = ("ecg", "bvp", "eda", "resp", "temp")


FEATURE_SETS: Registry[Any] = Registry(
    "set of features",
    "features.sets:FeatureSet",
    {
        "jaxstress": "features.sets:Streamed",
        "fusion-net": "features.papers.ninh:Ninh",
        "fusion-net-scaled": "features.papers.ninh:ScaledNinh",
        "powell": "features.sets:Powell",
        "moment": "models.moment:Embeddings",
        "indices": "features.papers.qsi:Terms",
        "qsi": "features.papers.qsi:Qsi",
        "samples": "features.sets:Samples",
        "waves": "features.sets:Waves",
        "raw": "features.waves:Raw",
    },
    objects=True,
)


def title_of(features: FeatureSet) -> str:
    """The set's name in a message."""
    return short_name(FEATURE_SETS.name_of(type(features)))
