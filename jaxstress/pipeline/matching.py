"""The features of new recordings, in the columns of a trained model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import select_sensors, sensors_among
from jaxstress.errors import warn
from jaxstress.features.extract import find_fault
from jaxstress.features.schema import Sensor
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.pipeline.featurise import map_recordings
from jaxstress.pipeline.model import Model


@dataclass
class Matcher:
    """Pairs the sensors of a study's recordings with a model's, and warns of what is left out.

    Sensors that the model does not know join it as witnesses if they can. The others are left out,
    unless `terms` ask for them.
    """

    model: Model
    terms: Sequence[str]
    available: dict[str, str] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)
    witnesses: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Windows can take long to measure, so a model that cannot use them fails first.
        self._wanted = {name: each.features for name, each in self.model.extractors.items()}

    def check_study(self, study: Study) -> Study:
        """Give the study back, unless none of its recordings has a sensor to use."""
        loaders = [cache(study.loaders[0])] if len(study) == 1 else study.loaders
        if loaders and not any(self._match(load()) for load in loaders):
            self.check_terms()
            self.model.match(self.available)
        if len(study) == 1:
            self.check_terms()
        self.left_out.clear()  # They are met again, each with its own recording.
        return replace(study, loaders=loaders)

    def map_names(self, recording: Recording) -> dict[str, str]:
        """The model's name for each sensor to use."""
        names, deciding = self._match(recording), [each.name for each in self.model.deciding]
        if not {*deciding} & {*names.values()}:
            warn(
                f"{recording.name} of {recording.subject} has none of the model's sensors"
                f"{' that were asked for' if self.terms else ''}, so it gets no predictions. The "
                f"model decides from {', '.join(deciding)}."
            )
        return names

    def trim(self, recording: RecordingFeatures) -> RecordingFeatures:
        """Keep only the model's features of each sensor, in its order."""
        sensors = {}
        for name, found in recording.sensors.items():
            places = {feature: place for place, feature in enumerate(found.features)}
            own = self._wanted.get(name, ())
            values = found.values[:, [places[feature] for feature in own]]
            sensors[name] = replace(found, features=own, values=values)
        return replace(recording, sensors=sensors)

    def join(self, recordings: Sequence[RecordingFeatures], study: Study) -> FeatureTable:
        """Make the table of trimmed recordings, and warn of the sensors that were left out."""
        self.warn_of_unknown(study)
        witnesses = (Sensor(*each, ()) for each in sorted(self.witnesses.items()))
        return FeatureTable.join(recordings, (*self.model.sensors, *witnesses))

    def check_terms(self) -> None:
        """Refuse a term that matched in no recording. Call this after the last one."""
        select_sensors(self.available, self.terms)

    def warn_of_unknown(self, study: Study) -> None:
        """Warn of the unknown sensors that were met since the last call."""
        if self.left_out:
            warn(
                f"{study.name}: the model does not know {', '.join(sorted(self.left_out))}, so "
                f"that is left out. It knows {', '.join(self.model.kinds)}."
            )
        self.left_out.clear()

    def _match(self, recording: Recording) -> dict[str, str]:
        kinds = {name: signal.kind for name, signal in recording.signals.items()}
        self.available.update(kinds)
        wanted = {name: kinds[name] for name in sensors_among(kinds, self.terms)}
        own = self.model.match(wanted, partly=True) | self._add_witnesses(recording, wanted)
        decides = any(each.name in own.values() for each in self.model.deciding)
        if not decides and len(own) < len(wanted):  # The recording is one for another model.
            own = {}
        if self.terms:
            self.model.match({name: wanted[name] for name in wanted if name not in own})
        self.left_out.update(wanted.keys() - own.keys())
        return own

    def _add_witnesses(self, recording: Recording, kinds: Mapping[str, str]) -> dict[str, str]:
        """Note the recording's sensors that can be witnesses, which keep their names."""
        added = self.model.with_witnesses(kinds).sensors[len(self.model.sensors) :]
        fit = (each for each in added if not find_fault(recording.signals[each.name]))
        return {n: n for n, kind, _ in fit if self.witnesses.setdefault(n, kind) == kind}


def measure_study(model: Model, study: Study, terms: Sequence[str] = ()) -> FeatureTable:
    """Measure a study in the model's columns. A recording without its sensors keeps its slices.

    After the model's sensors, the table has any further witnesses.
    """
    matcher = Matcher(model, terms)
    study = matcher.check_study(study)
    kept = map_recordings(study, model.feature_set, matcher.map_names, lambda _, f: matcher.trim(f))
    matcher.check_terms()
    return matcher.join(kept, study)
