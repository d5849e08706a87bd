"""A model but for its weights, and the weights of a run's folds.

A run's folder has its networks in `models.npz`, unless they are over 1 GB. That is a NumPy archive
without pickles. `header` is JSON with the `format`, a saved model's description, each subject's
fingerprints, and who each fold tested and learned from. A fold's arrays are named `FOLD/PATH`.
"""

import io
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optax

from jaxstress.data.fingerprints import decode_marks, encode_marks
from jaxstress.errors import InputError, refusing
from jaxstress.nn.network import Variables
from jaxstress.pipeline.loading import attach_weights, build_bare_model
from jaxstress.pipeline.model import Model, name_arrays
from jaxstress.storage.store import nest, part_of

FORMAT = 1
MAX_STORED_GB = 1


class Trained(NamedTuple):
    """What one training adds to a `Blueprint`: its weights, and the `subjects` behind them.

    `facts` go into the provenance, and `chosen` are the settings that a search settled.
    """

    variables: Variables
    subjects: Sequence[str]
    facts: Mapping[str, Any]
    untrained: Sequence[str] = ()
    chosen: Mapping[str, Any] = {}
    tested: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A `bare` model, without variables, and the `keys` of each subject's fingerprints."""

    bare: Model
    keys: Mapping[str, str]

    def name_subjects(self, subjects: Sequence[str]) -> Model:
        """The bare model, as one that has learned from these subjects and knows their samples."""
        marks = [self.bare.fingerprints, *(decode_marks(self.keys[name]) for name in subjects)]
        own = {"subjects": [*subjects], "fingerprints": encode_marks(np.concatenate(marks))}
        return replace(self.bare, provenance={**self.bare.provenance, **own})

    def fill(self, trained: Trained) -> Model:
        """The model of one training."""
        model = self.name_subjects(trained.subjects)
        return replace(
            model,
            settings=replace(self.bare.settings, **trained.chosen),
            variables=trained.variables,
            provenance={**model.provenance, **trained.facts},
            untrained=tuple(trained.untrained),
        )


@dataclass(frozen=True, eq=False)
class FoldModels:
    """The networks that a run's `folds` trained, in their order."""

    blueprint: Blueprint
    folds: Sequence[Trained]

    def find(self, fold: int | str) -> Model:
        """The model of the fold with this number, or of the first that tested this subject."""
        for number, each in enumerate(self.folds):
            if fold == number or fold in each.tested:
                return self.blueprint.fill(each)
        raise InputError(
            f"The run has no fold {fold!r}. Give a number from 0 to {len(self.folds) - 1}, or the "
            "name of a subject whom it tested."
        )

    def make_files(self) -> dict[str, bytes]:
        """`models.npz`, unless it would be too large."""
        if 4e-9 * optax.tree.size([each.variables for each in self.folds]) > MAX_STORED_GB:
            return {}
        folds = [each._replace(variables={})._asdict() for each in self.folds]
        header = {"format": FORMAT, "model": self.blueprint.bare.describe(), "folds": folds}
        arrays: Any = {"header": json.dumps(header | {"keys": self.blueprint.keys}).encode()}
        for number, each in enumerate(self.folds):
            arrays |= nest(str(number), name_arrays(each.variables))
        np.savez(content := io.BytesIO(), **arrays)
        return {"models.npz": content.getvalue()}


def read_fold_models(path: Path, trust: Iterable[Any]) -> FoldModels:
    """Open a run's `models.npz`. `trust` is as for `load_model`."""
    with refusing(f"{path} is damaged", "Copy it again, or remove it to open the scores alone."):
        arrays = dict(np.load(path))
        if (header := json.loads(arrays.pop("header").item()))["format"] > FORMAT:
            raise InputError(f"{path} has a newer format. Upgrade jaxstress.")
        blueprint = Blueprint(build_bare_model(header["model"], trust, path), header["keys"])
        folds = [Trained(**each) for each in header["folds"]]
        for number, each in enumerate(folds):
            model = attach_weights(blueprint.fill(each), part_of(str(number), arrays), path)
            folds[number] = each._replace(variables=model.variables)
    return FoldModels(blueprint, folds)
