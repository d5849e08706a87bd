"""The commands that train a model and that use a saved one."""

import json
import math
import sys
from contextlib import closing
from dataclasses import asdict, dataclass, fields
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import tyro

import jaxstress
from jaxstress.cli.options import DataPath, DataPaths, Training, name_run_folder, pick
from jaxstress.cli.printing import live_view, print_run, print_table
from jaxstress.errors import InputError, choose
from jaxstress.report.tables import TEXT, Column
from jaxstress.settings.flat import InputSettings, Reading, fill_group
from jaxstress.storage.outputs import at_home, check_files
from jaxstress.storage.text_files import write_table
from jaxstress.terminal import say

ModelPath = Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="MODEL")]
MAX_PRINTED = 40
_ALARM = ("alarm_on", "alarm_off", "watch")


@dataclass(frozen=True, kw_only=True)
class Opening:
    """Options of a command that opens a saved model."""

    model: ModelPath
    """The folder that `jaxstress train` wrote, pretrained:wrist or pretrained:heart."""
    trust: tuple[str, ...] = ()
    """Your own network, cache, predictor or feature set that the model uses, as module:Name.
    Each is then imported. Join several by commas."""
    thresholds: tuple[str, ...] = ()
    """What states such as not-worn are judged by, as NAME=VALUE. Default: the model's."""

    def load(self) -> "jaxstress.Model":
        model = jaxstress.load_model(self.model, trust=",".join(self.trust).split(","))
        return model.with_thresholds(self.thresholds)


@dataclass(frozen=True, kw_only=True)
class Applying(Reading, Opening):
    """Options of a command that runs a saved model on new data."""

    data: DataPath
    """A dataset's folder or zip, a study.csv, or one recording."""

    def reading(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Reading)}


@dataclass(frozen=True, kw_only=True)
class Train(Training):
    """Train one model on every subject, and save it."""

    data: DataPaths
    """Datasets' folders or zips, study.csv files, or labelled recordings. Several are pooled."""
    out: Path
    """The model's folder. A model that is there is replaced."""

    def run(self) -> None:
        model = jaxstress.train(self.data, self.settings, out=self.out)
        origin, title = model.provenance, model.settings.model_title
        say(f"Trained {title} on {origin['data']}: {model.objective.title}")
        say(f"Subjects: {len(origin['subjects'])}. Sensors: {', '.join(model.kinds)}.")
        say(f"The model is in {self.out}. `jaxstress loso` tells how it does on new people.")


@dataclass(frozen=True, kw_only=True)
class Pretrain(Training):
    """Train a network on recordings without their labels, and save it for --start-from."""

    data: DataPaths
    """Datasets' folders or zips, study.csv files, or recordings. Several are pooled."""
    out: Path
    """The model's folder. A model that is there is replaced."""
    pretext: str = "forecast"
    """What it learns: forecast the features, or tell those of masked sensors. 2,000 steps."""

    def run(self) -> None:
        model = jaxstress.pretrain(self.data, self.settings, **pick(self, "pretext", "out"))
        origin, losses = model.provenance, model.provenance["losses"]
        say(f"Pretrained {model.settings.model_title} on {origin['data']}, by {self.pretext}.")
        say(f"Subjects: {len(origin['subjects'])}. Sensors: {', '.join(model.kinds)}.")
        say(f"The squared error of z-scores went from {losses[0]:.2f} to {losses[-1]:.2f}.")
        say(f"The model is in {self.out}. Give it to train or loso as --start-from.")


@dataclass(frozen=True, kw_only=True)
class Predict(Applying):
    """Write a saved model's predictions for every 6 s slice, and list the stress episodes."""

    out: Path
    """The file to write: CSV, or Parquet if its name ends in .parquet."""
    plot: Path | None = None
    """Also draw the timeline, as .png, .svg or .pdf."""
    episodes: Path | None = None
    """Also list the episodes in this file."""
    baseline: Path | None = None
    """This person at rest, to start a reference or a calibration. Default: the data's own."""
    watch: str | None = None
    """The class that makes episodes. Default: stress, or the stress index."""
    alarm_on: float | None = None
    """An episode begins when its class's probability, or the index / 100, reaches this.
    Default: the model's, as a rule 0.7."""
    alarm_off: float | None = None
    """It ends when the probability falls below this. Default: the model's, as a rule 0.3."""

    def run(self) -> None:
        from jaxstress.pipeline.featurise import as_study
        from jaxstress.workflows.inference import list_episodes

        if self.plot:
            from jaxstress.report import figures, timeline  # Matplotlib is slow to import

            figures.format_of(self.plot)
        model = self.load()
        watched = self.watch or model.watched
        if self.watch or self.episodes:
            choose("class to --watch called", watched, dict.fromkeys(model.classes))
        reading, baseline = self.reading(), None
        if self.baseline:
            baseline = jaxstress.measure_baseline(model, self.baseline, **reading)
        study = as_study(self.data, InputSettings(**reading))
        check_files(self.out, self.episodes, self.plot)
        frame = jaxstress.predict(model, study, baseline=baseline, **reading, **pick(self, *_ALARM))
        found = list_episodes(frame, watched) if watched in model.classes else None

        write_table(frame, self.out)
        if self.episodes and found is not None:
            write_table(found, self.episodes)
        if self.plot:
            figures.save(timeline.prediction_figure(frame, model.classes, found), self.plot)

        blind = (frame["predicted"].isna() | (frame["predicted"] == "")).sum()
        say(f"Wrote {len(frame)} slices to {self.out}; {blind} of them have no prediction.")
        if set(shares := dict(frame["state"].value_counts(normalize=True))) != {"ok"}:
            say(f"States: {', '.join(f'{share:.0%} {name}' for name, share in shares.items())}.")
        if found is None:
            say(f"For episodes, name a class with --watch: {', '.join(model.classes)}.")
        else:
            _print_episodes(found, watched)


def _print_episodes(found: pd.DataFrame, watched: str) -> None:
    say(f"Episodes of {watched}: {len(found)}")
    times = {"start_s": "start", "end_s": "end", "duration_s": "length"}
    columns = [Column(*each, TEXT) for each in {"recording": "recording", **times}.items()]
    if rows := found.head(MAX_PRINTED).to_dict("records"):
        for row in rows:
            row["recording"] = ": ".join(dict.fromkeys([row["subject"], row["recording"]]))
            row |= {name: timedelta(seconds=row[name]) for name in times}
        print_table(rows, [*columns, Column("peak", "peak", ".2f")])
    if len(found) > MAX_PRINTED:
        say(f"These are the first {MAX_PRINTED}. --episodes writes them all.")


@dataclass(frozen=True, kw_only=True)
class Report(Applying):
    """Make one page about recordings that need no labels, with its tables beside it."""

    out: Path
    """The page to write, in HTML."""
    model: Path | None = None  # type: ignore[assignment]
    """A saved or a shipped model. Default: for each recording, the shipped one that fits it."""
    baseline: Path | None = None
    """A recording of this person at rest."""
    reports: Path | None = None
    """Self-reports to join: a table with subject,start,end or subject,time, and your columns."""
    before_min: float = 30.0
    """The minutes before its time that a report covers, if it has no start and end."""
    windows: tuple[str, ...] = ()
    """Times of day to sum up, as NAME=HH:MM-HH:MM joined by commas."""
    least_coverage: float = 0.25
    """The share of an hour, a window or a report that must lie behind a figure."""

    def run(self) -> None:
        from jaxstress.pipeline.featurise import as_study
        from jaxstress.workflows.reports import choose_shipped, table_paths

        reading, baseline = self.reading(), None
        inputs = InputSettings(**reading)
        study, model = as_study(self.data, inputs), self.load() if self.model else None
        if self.baseline:
            own = model or choose_shipped(study, inputs.sensors)
            baseline = jaxstress.measure_baseline(own, self.baseline, **reading)
        names = ("reports", "before_min", "windows", "least_coverage", "thresholds")
        options = reading | pick(self, *names)
        tables = jaxstress.overview(study, self.out, model=model, baseline=baseline, **options)
        hours = tables["daily"][["recorded_min", "worn_min", "scorable_min"]].sum() / 60
        say("{:.1f} hours, of which {:.1f} worn and {:.1f} scorable.".format(*hours))
        if (joined := tables.get("by-report")) is not None:
            inside, scored = (joined["recording"] != "").sum(), joined["p_stress"].count()
            say(f"Reports: {len(joined)}, of which {inside} in a recording and {scored} scored.")
        paths = table_paths(at_home(self.out), joined is not None).values()
        say(f"The page is {self.out}, and beside it are {', '.join(each.name for each in paths)}.")


@dataclass(frozen=True, kw_only=True)
class Evaluate(Applying):
    """Score a saved model on another study."""

    task: str | None = None
    """A dataset's task, whose classes the model must have. Default: the model's own."""
    classes: tuple[str, ...] = ()
    """The model's class for each label of this data, as LABEL=CLASS joined by commas."""
    by: tuple[str, ...] = ()
    """Also score each value of these columns of the study, such as sex, joined by commas."""
    pdf: bool = False
    """Also write each figure as PDF, for LaTeX."""
    out: Path | None = None
    """Folder for the results. Default: a new one under runs/."""

    def run(self) -> None:
        out = self.out or name_run_folder("evaluate")
        model, scoring = self.load(), pick(self, "task", "classes", "by", "pdf")
        result = jaxstress.evaluate(model, self.data, out=out, **scoring, **self.reading())
        trained_on = model.provenance.get("data", "unknown data")
        say(f"A saved model, trained on {trained_on}. This is not leave-one-subject-out.")
        print_run(result, out)


@dataclass(frozen=True, kw_only=True)
class Export(Opening):
    """Write a model's streaming step as a jax.export or as C, which run without jaxstress."""

    out: Path
    """The file to write: NAME.c for C, with a header. Its description gets .json added."""

    def run(self) -> None:
        beside = jaxstress.export(self.load(), self.out)
        say(f"Wrote the step to {self.out}, and its columns and classes to {beside}")


@dataclass(frozen=True, kw_only=True)
class Stream(Reading, Opening):
    """Write a line of JSON for every 6 s of a live stream. Give --replay or --lsl."""

    replay: Path | None = None
    """Play this recording or study."""
    speed: float = 1.0
    """Of the replay, as a multiple of real time; 0 is no waiting."""
    lsl: tyro.conf.FlagCreatePairsOff[bool] = False
    """Listen to Lab Streaming Layer until Ctrl-C."""
    streams: str = ""
    """Names of the LSL streams to use, joined by commas. Default: all that fit."""
    state: Path | None = None
    """With --lsl, a file that keeps the person's reference or baseline for the next time."""
    baseline: Path | None = None
    """The person at rest, to start a reference or a calibration. Default: the stream's start."""
    lag: float = 2.0
    """Seconds to wait for a sensor that is behind the others."""
    jitter: float = 0.1
    """Seconds that a stamp may always stray. Beyond that, later stamps tell a gap from a delay."""
    alarm_on: float | None = None
    """The alarm goes on at this probability, or index / 100. Default: the model's, mostly 0.7."""
    alarm_off: float | None = None
    """It goes off below this one. Default: the model's, as a rule 0.3."""
    watch: str | None = None
    """The class that it follows. Default: stress, or the stress index."""
    native: tyro.conf.FlagCreatePairsOff[bool] = False
    """Compile the step through C, which is faster and needs a C compiler."""

    def run(self) -> None:
        from jaxstress.workflows.stream import Streaming

        if self.lsl == (self.replay is not None):
            raise InputError("Give one source: --replay DATA or --lsl.")
        if self.state and not self.lsl:
            raise InputError("--state is for --lsl. Replay a person's recordings together.")
        options = {"lag_s": self.lag, "jitter_s": self.jitter} | pick(self, *_ALARM, "native")
        reading = fill_group(InputSettings, self)
        source = Streaming(self.load(), reading, self.baseline, self.lsl, **options)
        if self.replay:
            decisions = source.replay(self.replay, self.speed)
        else:
            streams = filter(None, map(str.strip, self.streams.split(",")))
            decisions = source.listen([*streams], self.state)
        with live_view() as show, closing(decisions):
            for names, decision in decisions:
                p = {name: None if math.isnan(each) else each for name, each in decision.p.items()}
                line = json.dumps(names | asdict(decision) | {"p": p}, allow_nan=False)
                # One write, so that Ctrl-C never leaves half a line.
                sys.stdout.write(f"{line}\n")
                sys.stdout.flush()
                show(decision)
