"""`jaxstress stream`."""

import json
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from jaxstress.cli.options import Opening, parse, start_jax
from jaxstress.errors import InputError
from jaxstress.settings.flat import InputSettings, Reading, fill_group
from jaxstress.terminal import tell

if TYPE_CHECKING:
    from jaxstress.live.decision import Decision


@dataclass(frozen=True, kw_only=True)
class Options(Reading, Opening):
    """Write a line of JSON for every 6 s of a live stream. Give --replay or --lsl."""

    replay: Path | None = None
    """Play this recording or study."""
    speed: float = 1.0
    """Of the replay, as a multiple of real time; 0 is no waiting."""
    lsl: tyro.conf.FlagCreatePairsOff[bool] = False
    """Listen to Lab Streaming Layer until Ctrl-C."""
    streams: str = ""
    """Names of the LSL streams to use, joined by commas. Default: all that fit."""
    baseline: Path | None = None
    """The person at rest, for a calibrated model. Default: the start of the stream."""
    lag: float = 2.0
    """Seconds to wait for a sensor that is behind the others."""
    jitter: float = 0.1
    """Seconds that a time stamp may stray without counting as a gap or a repeat."""
    alarm_on: float | None = None
    """The alarm goes on at this probability, or index / 100. Default: the model's, mostly 0.7."""
    alarm_off: float | None = None
    """It goes off below this one. Default: the model's, as a rule 0.3."""
    watch: str | None = None
    """The class that it follows. Default: stress, or the stress index."""


def run(arguments: Sequence[str]) -> None:
    options = parse("stream", Options, arguments)
    start_jax()
    if options.lsl == (options.replay is not None):
        raise InputError("Give one source: --replay DATA or --lsl.")
    from jaxstress.cli.live_view import live_view

    with live_view() as show:
        for names, decision in _decisions(options):
            p = {name: None if math.isnan(value) else value for name, value in decision.p.items()}
            line = json.dumps(names | asdict(decision) | {"p": p}, allow_nan=False)
            # One write, so that Ctrl-C never leaves half a line.
            sys.stdout.write(f"{line}\n")
            sys.stdout.flush()
            show(decision)


def _decisions(options: Options) -> Iterator[tuple[dict[str, str], "Decision"]]:
    """Each with its subject and recording, where there are several recordings."""
    from jaxstress import Detector, measure_baseline
    from jaxstress.pipeline.featurise import as_study
    from jaxstress.pipeline.loading import as_model
    from jaxstress.workflows.stream import listen, replay_study

    reading = fill_group(InputSettings, options)
    model, baseline = options.load(), None
    if options.baseline:
        model = as_model(model, with_baseline=True)
        columns = () if options.lsl else reading.columns
        baseline = measure_baseline(
            model, options.baseline, rate=reading.rate, columns=columns, timezone=reading.timezone
        )
    make = partial(
        Detector,
        model,
        lag_s=options.lag,
        jitter_s=options.jitter,
        alarm_on=options.alarm_on,
        alarm_off=options.alarm_off,
        watch=options.watch,
    )
    if options.replay is None:
        streams = [name.strip() for name in options.streams.split(",") if name.strip()]
        for decision in listen(model, make, baseline, reading, streams, tell):
            yield {}, decision
        return
    study = as_study(options.replay, reading)
    replayed = replay_study(model, make, baseline, study, reading.sensors, options.speed)
    for recording, decision in replayed:
        names = {"subject": recording.subject, "recording": recording.name}
        yield names if len(study) > 1 else {}, decision
