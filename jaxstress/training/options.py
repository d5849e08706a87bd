"""The numbers that shape a network's training. `Settings` documents each, under the same name."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """The settings that are inputs of the compiled program, so that a change compiles nothing."""

    steps: int
    patience: int
    learning_rate: float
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
