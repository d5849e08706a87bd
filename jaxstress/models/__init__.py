"""One entry per `--model`: its options, its defaults, and how to build it."""

from jaxstress.models.own import adopt
from jaxstress.models.spec import ModelSpec
from jaxstress.registry import Registry

MODELS: Registry[type[ModelSpec]] = Registry(
    "model",
    "models.spec:ModelSpec",
    {
        "bcsa": "models.bcsa:BcsaSpec",
        "fusion-net": "models.fusion:FusionNetSpec",
        "attx": "models.attx.spec:AttXSpec",
        "late-fusion": "models.fusion:LateFusionSpec",
        "moment": "models.fusion:MomentSpec",
        "qsi-mlp": "models.qsi:QsiMlpSpec",
        "qsi-cnn": "models.qsi:QsiCnnSpec",
        "logistic": "models.estimators:Logistic",
        "ridge": "models.estimators:Ridge",
        "forest": "models.estimators:Forest",
        "svm": "models.estimators:Svm",
        "extra-trees": "models.estimators:ExtraTrees",
        "gradient-boosting": "models.estimators:GradientBoosting",
        "xgboost": "models.estimators:XGBoost",
        "msi": "models.estimators:Msi",
        "psm": "models.estimators:Psm",
        "external": "models.spec:External",
    },
    adopt,
)
