"""MOMENT as a model: late fusion on its embeddings."""

from typing import ClassVar

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.models.late_fusion import LateFusionSpec
from jaxstress.models.spec import Defaults


class MomentSpec(LateFusionSpec):
    cites = ("tavella", "moment")
    defaults: ClassVar[Defaults] = {
        **LateFusionSpec.defaults,
        "features": "moment",
        "calibration_method": "z-score",
        "learning_rate": 1e-3,
        "weight_decay": 0.05,
    }

    def check(self, objective: Objective) -> None:
        super().check(objective)
        if self.features != self.defaults["features"]:
            raise InputError(
                f"moment is late-fusion on the moment features, not {self.features}. Choose "
                "late-fusion."
            )
