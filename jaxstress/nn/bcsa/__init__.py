"""Bidirectional cross- and self-attention (Powell 2024), and its predictors by name."""

from typing import TYPE_CHECKING

from jaxstress.registry import Registry

if TYPE_CHECKING:
    from jaxstress.nn.bcsa.predictors import Predictor

PREDICTORS: "Registry[type[Predictor]]" = Registry(
    "predictor",
    "nn.bcsa.predictors:Predictor",
    {
        "logit-vote": "nn.bcsa.predictors:LogitVote",
        "soft-vote": "nn.bcsa.predictors:SoftVote",
        "weighted-vote": "nn.bcsa.predictors:WeightedVote",
        "hard-vote": "nn.bcsa.predictors:HardVote",
        "avg-pool": "nn.bcsa.predictors:AveragePool",
        "max-pool": "nn.bcsa.predictors:MaxPool",
        "attention-pool": "nn.bcsa.predictors:AttentionPool",
        "kalman": "nn.bcsa.predictors:Kalman",
    },
)
