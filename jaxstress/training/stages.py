"""A recipe is a list of stages. Each is one call of `fit`, with hyperparameters of its own."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxstress.models.spec import NetworkSpec


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """The `Settings` that are inputs of the compiled program, so a change compiles nothing."""

    steps: int
    patience: int
    learning_rate: float
    momentum: float
    weight_decay: float
    sensor_dropout: float
    input_noise: float
    offset_noise: float
    dropout: float
    focal_gamma: float
    branch_loss_weight: float
    dann: float
    attention_dropout: float
    class_balance: float
    seed: int


@dataclass(frozen=True)
class Stage:
    """One fit of a `model`, which starts from the stage before."""

    model: "NetworkSpec"
    sensors: tuple[str, ...] | None = None  # None: all
    on_others: bool = False  # in a personal split, train on the other people
    trained: str | None = None  # the name of the only `params` that are trained
    cold_slices: int | None = None  # sequences of this length, scored from their first slice

    def change(self, **choices: Any) -> "Stage":
        return replace(self, model=replace(self.model, **choices))

    def fine_tune(self) -> "Stage":
        """This stage as fine-tuning, which should keep what was learned, and so has no decay."""
        steps, rate = self.model.fine_tune_steps, self.model.fine_tune_learning_rate
        return self.change(steps=steps, learning_rate=rate, weight_decay=0)
