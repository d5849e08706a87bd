"""A model on a replayed study or on Lab Streaming Layer, decision by decision."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from jaxstress.data.columns.zones import in_zone, read_zone
from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import select_sensors
from jaxstress.errors import InputError, warn
from jaxstress.features.calibration import find_lacking
from jaxstress.features.transform import Baseline
from jaxstress.live.decision import Decision, add_time
from jaxstress.live.detector import Detector, GivenBaseline
from jaxstress.live.lsl import Listener, import_pylsl
from jaxstress.live.sources import replay
from jaxstress.pipeline.matching import Matcher
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import InputSettings

# `Detector` with the model and the user's options filled in.
MakeDetector = Callable[..., Detector]


def replay_study(
    model: Model,
    make: MakeDetector,
    baseline: GivenBaseline,
    study: Study,
    sensors: Sequence[str],
    speed: float,
) -> Iterator[tuple[Recording, Decision]]:
    """Each recording from a fresh state. A baseline measured in one serves the person's next."""
    if not 0 <= speed < math.inf:
        raise InputError(f"The speed must be positive, or 0 for no waiting, not {speed}.")
    matcher = Matcher(model, sensors)
    study, default = matcher.checked(study), _or_first(model, baseline)
    baselines: dict[str, np.ndarray] = {}
    for recording in study:
        if baseline is not None and baselines.keys() - {recording.subject}:
            raise InputError(
                f"A baseline is one person's, but {study.name} has several subjects. Replay one "
                "person's recordings."
            )
        names = matcher.names_in(recording)
        matcher.warn_of_unknown(study)
        signals = {own: recording.signals[given] for given, own in names.items()}
        if (measured := baselines.get(recording.subject)) is not None and baseline is None:
            lacks = find_lacking(Baseline.from_flat(measured, len(model.columns)), model.widths)
            unknown = np.array([sensor.name for sensor in model.sensors])[lacks]
            signals = {name: signal for name, signal in signals.items() if name not in unknown}
        rates_hz = {name: signal.rate_hz for name, signal in signals.items()}
        detector = make(rates_hz, origin_s=0.0, baseline=baselines.get(recording.subject, default))
        for decision in replay(detector, signals, speed, recording.duration_s):
            yield recording, add_time(decision, in_zone(recording.started, recording.timezone))
        if detector.baseline is not None:
            baselines[recording.subject] = detector.baseline
        elif default is not None and signals:
            warn(f"{recording.name} of {recording.subject} ended before its baseline was measured.")
    matcher.check_terms()


def listen(
    model: Model,
    make: MakeDetector,
    baseline: GivenBaseline,
    reading: InputSettings,
    names: Sequence[str],
    tell: Callable[[str], None],
) -> Iterator[Decision]:
    import_pylsl()
    sensors = select_sensors(model.kinds, reading.sensors)
    detector = make({}, baseline=_or_first(model, baseline))
    origin = None
    for decision in Listener(detector, sensors, names, reading.column_kinds, tell):
        # LSL's clock has no dates, so this machine's dates the stream, once.
        origin = origin or in_zone(
            datetime.now(UTC) - timedelta(seconds=detector.time_s - detector.origin_s),
            read_zone(reading.timezone),
        )
        yield add_time(decision, origin)


def _or_first(model: Model, baseline: GivenBaseline) -> GivenBaseline:
    if baseline is not None or not model.settings.calibration:
        return baseline
    warn(
        f"The model is calibrated on the stream's first {model.settings.calibration:g} s, so the "
        "person must rest during them. Decisions begin after that time."
    )
    return "first"
