"""Options that the commands which open a saved model share."""

from dataclasses import dataclass, fields
from typing import Any

import jaxstress
from jaxstress.cli.options import DataPath, ModelPath
from jaxstress.settings.flat import Reading


@dataclass(frozen=True, kw_only=True)
class Opening:
    """Options of a command that opens a saved model."""

    model: ModelPath
    """The folder that `jaxstress train` wrote, pretrained:wrist or pretrained:heart."""
    trust: tuple[str, ...] = ()
    """Your own network, cache, predictor or feature set that the model uses, as module:Name.
    Each is then imported. Join several by commas."""
    thresholds: tuple[str, ...] = ()
    """What states such as not-worn are judged by, as NAME=VALUE. Default: the model's."""

    def load(self) -> "jaxstress.Model":
        model = jaxstress.load_model(self.model, trust=",".join(self.trust).split(","))
        return model.with_thresholds(self.thresholds)


@dataclass(frozen=True, kw_only=True)
class Applying(Reading, Opening):
    """Options of a command that runs a saved model on new data."""

    data: DataPath
    """A dataset's folder or zip, a study.csv, or one recording."""

    def reading(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Reading)}
