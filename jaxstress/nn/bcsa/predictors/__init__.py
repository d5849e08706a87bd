"""Predictors fuse the branches of whichever sensors are present into one decision."""

from typing import TYPE_CHECKING

from jaxstress.registry import Registry

if TYPE_CHECKING:
    from jaxstress.nn.bcsa.predictors.base import Predictor

PREDICTORS: "Registry[type[Predictor]]" = Registry(
    "predictor",
    "nn.bcsa.predictors.base:Predictor",
    {
        "logit-vote": "nn.bcsa.predictors.memoryless:LogitVote",
        "soft-vote": "nn.bcsa.predictors.memoryless:SoftVote",
        "weighted-vote": "nn.bcsa.predictors.memoryless:WeightedVote",
        "hard-vote": "nn.bcsa.predictors.memoryless:HardVote",
        "avg-pool": "nn.bcsa.predictors.memoryless:AveragePool",
        "max-pool": "nn.bcsa.predictors.memoryless:MaxPool",
        "attention-pool": "nn.bcsa.predictors.memoryless:AttentionPool",
        "kalman": "nn.bcsa.predictors.kalman:Kalman",
    },
)
