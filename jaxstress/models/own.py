"""A user's own `Network` class or scikit-learn estimator, as a `ModelSpec`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, make_dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

from jaxstress.errors import InputError
from jaxstress.models.spec import EstimatorSpec, ModelSpec, NetworkSpec, widths_of
from jaxstress.registry import find_own

if TYPE_CHECKING:
    from jaxstress.evaluation.objectives import Objective
    from jaxstress.features.table import Sensor
    from jaxstress.nn.network import Network


# A network's whole numbers of these names are filled from the settings, with its own defaults.
SIZES = ("embed", "hidden", "heads", "context", "modules")


def adopt(thing: Any) -> type[ModelSpec]:
    """The spec that runs a user's network or estimator."""
    from sklearn.base import is_classifier, is_regressor

    from jaxstress.nn.network import Network

    bases = getattr(thing, "__mro__", ())
    if ModelSpec in bases:
        return thing
    if Network in bases:
        return _make_spec(thing)
    if hasattr(thing, "get_params") and hasattr(thing, "fit"):
        with suppress(TypeError):  # a class that needs arguments
            estimator = thing() if isinstance(thing, type) else thing
            if is_classifier(estimator) or is_regressor(estimator):
                return OwnClassifier if is_classifier(estimator) else OwnRegressor
    name = getattr(thing, "__name__", f"this {type(thing).__name__}")
    raise InputError(
        "A model must be a subclass of jaxstress.nn.Network (the class, not an instance), or a "
        f"scikit-learn classifier or regressor; {name} is neither."
    )


@dataclass(frozen=True, kw_only=True)
class OwnNetwork(NetworkSpec):
    module: ClassVar[type[Network]]
    predicts = ("classes", "index")
    ignores = ("attention_dropout",)

    def network(self, sensors: Sequence[Sensor], outputs: int) -> Network:
        sizes = {name: getattr(self, name) for name in SIZES if hasattr(self, name)}
        if hasattr(self.module, "decide_windows"):
            sizes["kinds"] = tuple((each.name, each.kind) for each in sensors)
        try:
            return self.module(classes=outputs, widths=widths_of(sensors), **sizes)
        except TypeError as error:
            raise InputError(f"Cannot make {self.title}: {error}. Give it defaults.") from error


@cache
def _make_spec(module: type[Network]) -> type[OwnNetwork]:
    """A spec with a field, and so a setting, for each of the network's `SIZES`."""
    defaults = {
        f.name: f.default for f in fields(module) if f.name in SIZES and type(f.default) is int
    }
    members = {"module": module, "defaults": defaults}
    sizes = [(name, int) for name in defaults]
    return make_dataclass("Own", sizes, bases=(OwnNetwork,), namespace=members, frozen=True)


class OwnClassifier(EstimatorSpec):
    def estimator(self, objective: Objective) -> Any:
        """A copy, in which the seed fills any `random_state` that is not set."""
        from sklearn.base import clone

        thing = find_own("model", self.model)
        copy = thing() if isinstance(thing, type) else clone(thing)
        unset = [name for name, value in copy.get_params().items() if value is None]
        return copy.set_params(**{n: self.seed for n in unset if n.endswith("random_state")})


class OwnRegressor(OwnClassifier):
    predicts = ("index",)
