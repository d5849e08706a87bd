"""A model on a replayed study or on Lab Streaming Layer."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxstress.data.columns.zones import in_zone, read_zone
from jaxstress.data.sensors import select_sensors
from jaxstress.errors import InputError, warn
from jaxstress.features.calibration import find_lacking
from jaxstress.features.transform import Baseline
from jaxstress.live.decision import Decision, add_time
from jaxstress.live.detector import Detector, GivenBaseline
from jaxstress.live.lsl import Listener, import_pylsl
from jaxstress.live.sources import replay
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.pipeline.loading import as_model
from jaxstress.pipeline.matching import Matcher
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import InputSettings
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
        self.model, self.reading = as_model(model, with_baseline=rest is not None), reading
        self.make_detector: Callable[..., Detector] = partial(Detector, self.model, **options)
        columns = () if live else reading.columns  # when live, they name the stream's channels
        how: dict = {"rate": reading.rate, "columns": columns, "timezone": reading.timezone}
        self.baseline = None if rest is None else measure_baseline(self.model, rest, **how)

    def replay(self, data: Data, speed: float) -> Iterator[NamedDecision]:
        """Play each recording afresh. A baseline measured in one serves the person's next."""
        model, baseline, study = self.model, self.baseline, as_study(data, self.reading)
        if not 0 <= speed < math.inf:
            raise InputError(f"The speed must be positive, or 0 for no waiting, not {speed}.")
        matcher, several = Matcher(model, self.reading.sensors), len(study) > 1
        study, default = matcher.check_study(study), self._first_baseline()
        baselines: dict[str, np.ndarray] = {}
        for recording in study:
            if baseline is not None and baselines.keys() - {recording.subject}:
                raise InputError(
                    f"A baseline is one person's, but {study.name} has several subjects. "
                    "Replay one person's recordings."
                )
            names = matcher.map_names(recording)
            matcher.warn_of_unknown(study)
            signals = {own: recording.signals[given] for given, own in names.items()}
            if (measured := baselines.get(recording.subject)) is not None and baseline is None:
                lacks = find_lacking(Baseline.from_flat(measured, len(model.columns)), model.widths)
                unknown = np.array([sensor.name for sensor in model.sensors])[lacks]
                signals = {name: signal for name, signal in signals.items() if name not in unknown}
            rates_hz = {name: signal.rate_hz for name, signal in signals.items()}
            rest = baselines.get(recording.subject, default)
            detector = self.make_detector(rates_hz, origin_s=0.0, baseline=rest)
            whose = {"subject": recording.subject, "recording": recording.name} if several else {}
            for decision in replay(detector, signals, speed, recording.duration_s):
                yield whose, add_time(decision, in_zone(recording.started, recording.timezone))
            if detector.baseline is not None:
                baselines[recording.subject] = detector.baseline
            elif default is not None and signals:
                name = f"{recording.name} of {recording.subject}"
                warn(f"{name} ended before its baseline was measured.")
        matcher.check_terms()

    def listen(self, names: Sequence[str]) -> Iterator[NamedDecision]:
        """Listen to the LSL streams of these names, or to all that fit."""
        import_pylsl()
        sensors = select_sensors(self.model.kinds, self.reading.sensors)
        detector = self.make_detector({}, baseline=self._first_baseline())
        origin = None
        for decision in Listener(detector, sensors, names, self.reading.column_kinds, tell):
            # LSL's clock has no dates, so this machine's dates the stream, once.
            origin = origin or in_zone(
                datetime.now(UTC) - timedelta(seconds=detector.time_s - detector.origin_s),
                read_zone(self.reading.timezone),
            )
            yield {}, add_time(decision, origin)

    def _first_baseline(self) -> GivenBaseline:
        if self.baseline is not None or not (rest_s := self.model.settings.calibration):
            return self.baseline
        warn(
            f"The model is calibrated on the stream's first {rest_s:g} s, so the person must rest "
            "during them. Decisions begin after that time."
        )
        return "first"
