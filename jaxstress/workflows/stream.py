"""A model on a replayed study or on Lab Streaming Layer."""

import math
from collections.abc import Callable, Generator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from jaxstress.data.columns.zones import in_zone, read_zone
from jaxstress.data.recording import Study
from jaxstress.data.sensors import select_sensors
from jaxstress.data.sittings import Sitting, order_recordings
from jaxstress.errors import InputError, warn
from jaxstress.features.calibration import find_lacking
from jaxstress.features.schema import SLICE_S
from jaxstress.features.transform import Baseline
from jaxstress.live.decision import Decision, add_time
from jaxstress.live.detector import Detector, GivenBaseline
from jaxstress.live.lsl import Listener, import_pylsl
from jaxstress.live.sources import replay
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.pipeline.matching import Matcher
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import InputSettings
from jaxstress.storage.outputs import at_home
from jaxstress.terminal import tell
from jaxstress.workflows.inference import measure_baseline

# A decision, after its subject and its recording where there are several recordings.
NamedDecision = tuple[dict[str, str], Decision]


class Streaming:
    """A model on a replayed study or on Lab Streaming Layer, decision by decision."""

    def __init__(
        self, model: Model, reading: InputSettings, rest: Path | None, live: bool, **options: Any
    ) -> None:
        """`rest` is a recording to measure a baseline in, and the `options` are a `Detector`'s."""
        self.model, self.reading = model, reading
        self.make_detector: Callable[..., Detector] = partial(Detector, **options)
        columns = () if live else reading.columns  # when live, they name the stream's channels
        how: dict = {"rate": reading.rate, "columns": columns, "timezone": reading.timezone}
        self.baseline = None if rest is None else measure_baseline(self.model, rest, **how)

    def replay(self, data: Data, speed: float) -> Generator[NamedDecision, None, None]:
        """Play each recording afresh. Its baseline or reference serves the person's next."""
        model, baseline, study = self.model, self.baseline, as_study(data, self.reading)
        if not 0 <= speed < math.inf:
            raise InputError(f"The speed must be positive, or 0 for no waiting, not {speed}.")
        matcher, several = Matcher(model, self.reading.sensors), len(study) > 1
        study, default = matcher.check_study(study), self._first_baseline()
        pasts: dict[int | None, GivenBaseline] = {None: default}
        subjects = set()
        for place, before in _order_recordings(study, model):
            subjects.add((recording := study.loaders[place]()).subject)
            if baseline is not None and len(subjects) > 1:
                raise InputError(
                    f"A baseline is one person's, but {study.name} has several subjects. "
                    "Replay one person's recordings."
                )
            names = matcher.map_names(recording)
            matcher.warn_of_unknown(study)
            signals = {own: recording.signals[given] for given, own in names.items()}
            past = pasts[before]
            if model.calibration and baseline is None and isinstance(past, np.ndarray):
                lacks = find_lacking(Baseline.from_flat(past, len(model.columns)), model.widths)
                unknown = {each.name for each in compress(model.sensors, lacks) if each.features}
                signals = {name: signal for name, signal in signals.items() if name not in unknown}
            rates_hz = {name: signal.rate_hz for name, signal in signals.items()}
            witnessed = model.with_witnesses({name: each.kind for name, each in signals.items()})
            detector = self.make_detector(witnessed, rates_hz, origin_s=0.0, baseline=past)
            whose = {"subject": recording.subject, "recording": recording.name} if several else {}
            for decision in replay(detector, signals, speed, recording.duration_s):
                yield whose, add_time(decision, in_zone(recording.started, recording.timezone))
            pasts[place] = default if (measured := detector.baseline) is None else measured
            if measured is None and default is not None and signals:
                name = f"{recording.name} of {recording.subject}"
                warn(f"{name} ended before its baseline was measured.")
        matcher.check_terms()

    def listen(
        self, names: Sequence[str], state: Path | None = None
    ) -> Generator[NamedDecision, None, None]:
        """Listen to the LSL streams of these names, or to all that fit.

        The detector is saved as `state` at the end, and the next one starts from its baseline.
        """
        import_pylsl()
        if state and at_home(state).exists() and self.baseline is None:
            self.baseline = Detector.restore(self.model, state).baseline
        sensors = select_sensors(self.model.kinds, self.reading.sensors)
        detector = self.make_detector(self.model, {}, baseline=self._first_baseline())
        origin = None
        try:
            for decision in Listener(detector, sensors, names, self.reading.column_kinds, tell):
                # LSL's clock has no dates, so this machine's dates the stream, once.
                origin = origin or in_zone(
                    datetime.now(UTC) - timedelta(seconds=detector.time_s - detector.origin_s),
                    read_zone(self.reading.timezone),
                )
                yield {}, add_time(decision, origin)
        finally:
            if state:
                detector.save(state)

    def _first_baseline(self) -> GivenBaseline:
        if self.baseline is not None or not (rest_s := self.model.settings.calibration):
            return self.baseline
        warn(
            f"The model is calibrated on the stream's first {rest_s:g} s, so the person must rest "
            "during them. Decisions begin after that time."
        )
        return "first"


def _order_recordings(study: Study, model: Model) -> list[tuple[int, int | None]]:
    """The recordings' places, each with that of its past. Only a reference goes by the clocks."""
    if len(study) == 1 or not model.takes_baseline:
        return [(place, None) for place in range(len(study))]
    sittings = [
        Sitting((r.study, r.subject), r.started, r.duration_s // SLICE_S * SLICE_S, {*r.signals})
        for r in study
    ]
    if model.settings.reference:
        return [*order_recordings(sittings)]
    return sorted(order_recordings([Sitting(each.person) for each in sittings]))
