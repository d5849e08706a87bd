"""AttX as a model: its options, and their checks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby
from typing import TYPE_CHECKING, ClassVar

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.evaluation.paper import CHOOSE_ON_TEST, PaperProtocol
from jaxstress.features.table import FeatureTable, Sensor
from jaxstress.features.waves import count_samples, list_channels
from jaxstress.models.attx.connection import senders_of
from jaxstress.models.attx.encoders import ENCODERS
from jaxstress.models.attx.network import AttX, AttXOnSamples
from jaxstress.models.attx.search import greedy_search
from jaxstress.models.spec import Defaults, NetworkSpec, widths_of
from jaxstress.training.learner import Learner, Outcome, Trial

if TYPE_CHECKING:
    from jaxstress.settings.flat import Settings

FULL_RAW_RATE = 256
# What a training step keeps of one input sample at full width, most of it convolutions' frames.
FLOATS_PER_SAMPLE = 1400


@dataclass(frozen=True, kw_only=True)
class AttXSpec(NetworkSpec):
    attx_encoder: str
    attx_width: float
    attx_fusion: str
    attx_type: str
    attx_stages: str
    features: str
    window: float
    raw_rate: int
    calibration: float
    validation_share: float
    paper_protocol: tuple[str, ...] = ()

    smaller = "--batch, --raw-rate or --attx-width"
    cites = ("bhatti",)
    defaults: ClassVar[Defaults] = {
        "window": 10.0,
        "steps": 800,
        "weight_decay": 8.0,
        "class_balance": 0.3,
        "sensor_dropout": 0.3,
        "input_noise": 0.1,
        "offset_noise": 0.0,
        "batch": 32,
        "learning_rate": 1e-3,
        "focal_gamma": 2.0,
        "branch_loss_weight": 1.0,
    }

    @classmethod
    def choose_defaults(cls, settings: "Settings") -> Defaults:
        """Baselines and choices of features act on columns, so they need the raw features."""
        by_column = (settings.calibration, settings.paper_protocol, settings.only, settings.without)
        return {**cls.defaults, "features": "raw" if any(by_column) else "waves"}

    @property
    def remark(self) -> str:
        reduced = f" (reduced: {self.raw_rate} Hz, width {self.attx_width:g})"
        return reduced * (self.attx_width < 1 or self.raw_rate < FULL_RAW_RATE)

    @property
    def searches(self) -> bool:
        return (self.attx_fusion, self.attx_type) == ("connected", "search")

    @property
    def chooses_on_test(self) -> bool:
        return CHOOSE_ON_TEST in self.paper_protocol

    def check(self, objective: Objective) -> None:
        if self.features not in ("waves", "raw"):
            raise InputError(f"attx needs the waves or raw, not {self.features}. Leave them out.")
        if self.features == "waves" and (
            self.calibration or PaperProtocol.of(self.paper_protocol).normalises
        ):
            raise InputError(
                "AttX measures from a baseline only on the raw features. Choose those."
            )
        count_samples(self.window, self.raw_rate)
        if self.attx_fusion == "score" and not self.branch_loss_weight:
            raise InputError("Score fusion learns by its branches. Raise --branch-loss-weight.")
        if self.chooses_on_test and not self.searches:
            raise InputError("choose-on-test chooses AttX's connections. Add --attx-type search.")
        validates = self.validation_share and self.recipe != "personal"
        if self.searches and not (validates or self.chooses_on_test):
            raise InputError(
                "A search needs validation subjects. Add --validation-share 0.2, and do not use "
                "the personal recipe."
            )

    def network(self, sensors: Sequence[Sensor], outputs: int) -> AttX:
        connects = self.attx_fusion == "connected" and len(sensors) > 1
        return self._choose_form(sensors)(
            classes=outputs,
            widths=widths_of(sensors),
            samples=count_samples(self.window, self.raw_rate),
            stage=ENCODERS[self.attx_encoder],
            width=self.attx_width,
            connected=tuple(map(int, self.attx_stages.split(","))) if connects else (),
            senders=senders_of(self.attx_type, sensors) if connects else (),
            score_fusion=self.attx_fusion == "score",
        )

    def _choose_form(self, sensors: Sequence[Sensor]) -> Callable[..., AttX]:
        """AttX on the raw features' rows, which can have a baseline, or else on samples."""
        if self.features == "raw":
            return AttX
        span_s = list_channels(sensors[0].kind, self.window)[0].look_back_s
        kinds = tuple((each.name, each.kind) for each in sensors)
        return partial(
            AttXOnSamples, kinds=kinds, window_s=span_s, wave_s=self.window, rate_hz=self.raw_rate
        )

    def activations(self, network: AttX) -> int:
        return round(FLOATS_PER_SAMPLE * network.width * network.samples * len(network.widths))

    @staticmethod
    def search(learner: Learner, table: FeatureTable, trials: Iterable[Trial]) -> Iterable[Outcome]:
        groups = groupby(trials, lambda t: t.model.searches and len(table.sensors) > 1 and t.model)
        return chain.from_iterable(
            greedy_search(learner, table, list(alike)) if searches else learner(table, alike)
            for searches, alike in groups
        )
