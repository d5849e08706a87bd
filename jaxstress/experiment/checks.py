"""Faults in the settings that show before any data is read."""

from dataclasses import asdict

from jaxstress.errors import InputError, warn
from jaxstress.evaluation.splits import ValidateOnSlices
from jaxstress.experiment.exclusions import rules_of
from jaxstress.features.schema import Sensor
from jaxstress.models.spec import NetworkSpec
from jaxstress.nn.network import output_shapes
from jaxstress.nn.windowed import Windowed
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.relevance import idle_names
from jaxstress.settings.resolve import Job, resolve

_ONLY = {"classes": "predicts the stress index. Add --task qsi", "index": "only classifies"}


def check_settings(settings: Settings) -> Job:
    """The job of these settings, or an `InputError` for a fault in them."""
    job = resolve(settings)
    rules_of(settings.exclude)
    if isinstance(job.scheme, ValidateOnSlices) and not job.scheme.validation_share:
        raise InputError(f"The split {settings.split} needs a --validation-share, such as 0.2.")
    model, objective = job.model, job.preparation.objective
    if objective.kind not in model.predicts:
        raise InputError(f"{model.title} {_ONLY[objective.kind]}, or choose another model.")
    model.check(objective)
    sensors, network = [_any_sensor(job)], None
    if isinstance(model, NetworkSpec):
        for stage in model.stages(sensors):
            network = stage.model.build_trainable(sensors, len(objective.names))
    elif (settings.recipe, settings.personal_start) == ("personal", "general"):
        raise InputError(f"{model.title} cannot go on from a general model. Choose a network.")
    elif settings.recipe not in ("streaming", "personal"):
        raise InputError(f"{model.title} has no recipe {settings.recipe!r}. Leave it out.")
    if network and isinstance(network, Windowed) != job.preparation.features.keeps_samples:
        raise InputError(
            "A Windowed network needs the features samples, and no other network takes them. "
            f"Change --features for {model.title}."
        )
    if (job.identify or job.embeddings) and not (
        network and output_shapes(network).embeddings is not None
    ):
        raise InputError(
            "--dann, --identify and --embeddings need a network with embeddings, and "
            f"{model.title} has none."
        )
    usual, own = (asdict(resolve_defaults(s)) for s in (Settings(model=settings.model), settings))
    if idle := sorted(name for name in idle_names(type(model)) if own[name] != usual[name]):
        warn(f"{model.title} has no use for these settings: {', '.join(idle)}.")
    return job


def _any_sensor(job: Job) -> Sensor:
    """A sensor with the job's features. Making those shows faults such as missing weights."""
    features = job.preparation.features
    kind = "eda" if "eda" in features.kinds else features.kinds[0]
    return Sensor(kind, kind, features.features(kind))
