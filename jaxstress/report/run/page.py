"""A run as one HTML page that needs no network and no script, with its exhibits and methods."""

import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxstress.evaluation.metrics import BOOTSTRAP_DRAWS, METRICS
from jaxstress.evaluation.objectives import Index
from jaxstress.evaluation.splits import LeaveOneSubjectOut, choose_control_scheme
from jaxstress.experiment.run import Run, versions
from jaxstress.features.schema import SLICE_S
from jaxstress.models.spec import NetworkSpec
from jaxstress.report import html
from jaxstress.report.figures import Chart, apply_style
from jaxstress.report.html import Exhibit, shorten_path, shorten_paths
from jaxstress.report.methods import (
    OF_DATASET,
    Methods,
    Sentence,
    exclusion_sentences,
    join_names,
    signal_sentences,
)
from jaxstress.report.names import spell_words
from jaxstress.report.run.charts import explanation_charts, score_charts
from jaxstress.report.run.tables import CONTROLS, find_published, metrics_of, tables_of
from jaxstress.report.tables import Table, count_noun
from jaxstress.settings.flat import OWN_FEATURES
from jaxstress.settings.resolve import (
    OUTPUT_OPTIONS,
    calibration_of,
    model_of,
    scheme_of,
    select_used,
)

_WORDING = tomllib.loads(Path(__file__).with_name("methods.toml").read_text(encoding="utf-8"))
_BASELINES, _REGULARISERS = _WORDING["baselines"], _WORDING["regularisers"]
_TOLD = {*_WORDING["told"], *OUTPUT_OPTIONS, *_REGULARISERS}


@dataclass(frozen=True)
class Report:
    """All that is shown of a run. Its `tables` and `charts` are by name."""

    run: Run
    tables: dict[str, Table]
    charts: dict[str, Chart]
    methods: Methods

    @classmethod
    def of(cls, run: Run, drawn: Sequence[Chart] = ()) -> "Report":
        """The report. `drawn` are the charts of the same run from before it was explained."""
        tables = {each.name: each for each in tables_of(run) if len(each.rows)}
        return cls(run, tables, _charts(run, tables, drawn), methods_of(run))

    def files(self) -> dict[str, bytes]:
        exhibits: list[Exhibit] = [*self.tables.values(), *self.charts.values(), self.methods]
        return html.page_files(self.page(), exhibits, self.run.settings.pdf)

    def page(self) -> str:
        run, settings, scheme = self.run, self.run.settings, scheme_of(self.run.settings)
        return html.render_page(
            "page.html",
            **vars(self),
            settings=settings,
            used_settings=shorten_paths(select_used(settings)),
            calibration_s=calibration_of(settings) and settings.calibration,
            model=model_of(settings).title,
            scheme=scheme,
            usual_scheme=isinstance(scheme, LeaveOneSubjectOut),
            personal=scheme.shares_subjects,
            index=isinstance(run.objective, Index),
            same_features=settings.features == OWN_FEATURES
            and not (settings.without or settings.only),
            metrics=metrics_of(run),
            controls={name: CONTROLS.get(name, name) for name in run.controls},
            verdicts=run.verdicts,
            published=find_published(run),
            subjects={str(name): row for name, row in run.subjects.to_dict("index").items()},
            versions=versions(),
            warnings=html.hide_folders(run.warnings),
        )


@apply_style()
def _charts(run: Run, tables: dict[str, Table], drawn: Sequence[Chart]) -> dict[str, Chart]:
    charts = [*(drawn or score_charts(run, tables)), *explanation_charts(run, tables)]
    return {each.name: each for each in charts}


def methods_of(run: Run) -> Methods:
    """The methods paragraph, from the run's settings as they were used."""
    return Methods([*_data(run), *_features(run), *_model(run), *_protocol(run), *_scoring(run)])


def _data(run: Run) -> Iterator[Sentence]:
    studies = run.inputs.studies if run.inputs else [run.data.name]
    source = "a simulated study" if run.data.simulated else join_names(studies)
    people = count_noun(len(run.subjects), "person", "people")
    cites = [] if run.data.simulated else [OF_DATASET[n] for n in studies if n in OF_DATASET]
    sensors = join_names(map(spell_words, run.data.sensors))
    yield Sentence(f"We analysed {people} from {source}, with the signals {sensors}", cites)
    yield from exclusion_sentences(run.settings.exclude, run.exclusions)
    if run.settings.regresses:
        yield Sentence("The target was a stress index from 0 to 100, from questionnaires", ["qsi"])
    else:
        class_of = run.inputs.class_of if run.inputs else {}
        labels = {n: [each for each in class_of if class_of[each] == n] for n in run.data.classes}
        named = (n if own in ([], [n]) else f"{n} ({join_names(own)})" for n, own in labels.items())
        yield Sentence(f"The classes were {join_names(named)}")


def _features(run: Run) -> Iterator[Sentence]:
    settings, text = run.settings, f"Recordings were cut into slices of {SLICE_S:g} s"
    if run.inputs:
        kind = "" if settings.features == OWN_FEATURES else f" of the set {settings.features}"
        text += (
            f", each described by {run.inputs.features:,} features{kind} from at most the last "
            f"{run.inputs.look_back_s:g} s of signal"
        )
    yield Sentence(text)
    if told := _WORDING["features"].get(settings.features):
        yield Sentence(*told)
    elif run.inputs and settings.features in (OWN_FEATURES, "powell"):
        yield from signal_sentences(run.inputs.kinds)
    baseline = _BASELINES[settings.calibration_method]
    if calibration := calibration_of(settings):
        yield Sentence(
            f"Each person's first {calibration.seconds:g} s of usable rest were a baseline and "
            f"were not scored: {baseline}"
        )
    elif settings.reference:
        yield Sentence(
            "Each feature was taken as its change from that person's own past: its running 20th "
            "percentile at first, and from the third hour its 60th at like movement"
        )
    elif run.paper_protocol.normalises and "signal-z-scores" not in settings.paper_protocol:
        yield Sentence(f"Each person had a baseline of their own: {baseline}")


def _model(run: Run) -> Iterator[Sentence]:
    settings, model = run.settings, model_of(run.settings)
    weights = f", with {run.parameters:,} weights" if run.parameters else ""
    if "predictions" not in run.own:
        yield Sentence(f"The model was {model.title}{weights}", model.cites)
    if run.inputs and run.inputs.start:
        yield Sentence(f"It had been {run.inputs.start}")
    chosen = [name.removeprefix("chosen_") for name in run.subjects.filter(like="chosen_")]
    shown = shorten_paths(select_used(settings))
    used = {name: _value(value) for name, value in shown.items() if value}
    used |= dict.fromkeys(chosen, "a searched value")
    if "optimiser" in run.own:
        used = {n: value for n, value in used.items() if n not in ("momentum", "weight_decay")}
    if run.own:
        yield Sentence(_WORDING["own"][" ".join(run.own)])
    if {"fit", "predictions"} & {*run.own}:
        return
    if isinstance(model, NetworkSpec):
        yield from _training(run, used)
    if "loss" not in run.own and (power := used.get("class_balance")):
        groups = "The halves of the index" if settings.regresses else "Classes"
        raised = f" to the power of {power}" * (power != "1")
        yield Sentence(f"{groups} were weighted by their inverse frequency{raised}")
    if chosen and not run.paper_protocol.chooses_on_test:
        yield Sentence(f"Each fold chose its own {join_names(chosen)} by its validation loss")
    pairs = (f"{name} = {value}" for name, value in used.items() if name not in _TOLD)
    yield Sentence(f"The further settings were {join_names([*pairs, f'seed = {settings.seed}'])}")


def _training(run: Run, used: dict[str, str]) -> Iterator[Sentence]:
    settings = run.settings
    own = "fine_tune_" if settings.start_from else ""
    steps, rate = (used.get(own + name, "0") for name in ("steps", "learning_rate"))
    stops = settings.stop_on != "none" and "validation_step" in run.subjects
    is_staged = not own and ("fine_tune_steps" in used or settings.swap_from)
    done = "It was fine-tuned" if own else "Its first stage ran" if is_staged else "It was trained"
    text, cites = f"{done} for {'up to ' * stops}{steps} steps", ["adamw"]
    if "optimiser" in run.own:
        yield Sentence(f"{text} in batches of {used['batch']}")
    else:
        falling = f"with a learning rate that fell from {rate} to zero along a cosine"
        yield Sentence(f"{text} of AdamW in batches of {used['batch']}, {falling}", cites)
    if is_staged:
        yield Sentence("Later stages of the recipe fine-tuned it")
    focal = not settings.regresses and "focal_gamma" in used and "loss" not in run.own
    parts = ["the absolute error" if settings.regresses else "cross-entropy"]
    parts = [f"a focal loss with an exponent of {used['focal_gamma']}"] if focal else parts
    parts = ["our loss"] if "loss" in run.own else parts
    parts += [text.format(used[name]) for name, text in _REGULARISERS.items() if name in used]
    how = "Training was set to use" if own or is_staged else "Training used"
    yield Sentence(f"{how} {join_names(parts)}", ["focal"] * focal)
    if "dann" in used:
        text = f"An adversary of strength {used['dann']} trained it not to tell people apart"
        yield Sentence(text, ["dann"])
    if stops:
        whose = "test" if run.paper_protocol.stops_on_test else "validation"
        yield Sentence(
            f"It stopped after {used['patience']} steps without a better {settings.stop_on} on "
            f"the {whose} slices, and kept the best weights"
        )


def _protocol(run: Run) -> Iterator[Sentence]:
    settings, paper = run.settings, run.paper_protocol
    if origin := run.data.origin:
        yield Sentence(f"One model, trained on {origin.trained_on}, scored every subject")
        if origin.seen_subjects:
            yield Sentence(f"{len(origin.seen_subjects)} of them were in its training data")
        return
    scheme = scheme_of(settings)
    of_controls = choose_control_scheme(scheme, len(run.subjects))
    if "predictions" in run.own or of_controls.name != scheme.name:
        told = of_controls.describe().removesuffix(".")
        yield Sentence(f"The protocol of the controls was {of_controls.name}. {told}")
    if "predictions" in run.own:
        return
    yield Sentence(f"The protocol was {scheme.name}. {scheme.describe().removesuffix('.')}")
    if scheme.validation_share and not paper.stops_on_test:
        share = f"nominally {scheme.validation_share:.0%}"
        yield Sentence(f"Each fold set a share of its training data aside to validate ({share})")
    if settings.auxiliary:
        auxiliary = shorten_path(settings.auxiliary)
        yield Sentence(f"The model, but no control, also trained on {auxiliary}")
    if paper:
        yield Sentence(paper.describe().removesuffix("."))
    elif run.inputs and (seen := run.inputs.seen_subjects):
        yield Sentence(f"The model that training started from had seen {len(seen)} of the subjects")
    else:
        yield Sentence("No test slice was used to standardise features, to stop or to choose")


def _scoring(run: Run) -> Iterator[Sentence]:
    slices, first = int(run.subjects["slices"].sum()), METRICS[run.headline].noun
    yield Sentence(
        f"We scored {slices:,} slices, by {first} first, for each subject apart"
        + f"; we report means over subjects with 95% percentile intervals from {BOOTSTRAP_DRAWS:,} "
        "bootstrap samples" * (len(run.subjects) > 1)
    )
    if run.settings.by:
        yield Sentence(f"Scores were also taken by {join_names(run.settings.by)}")
    if controls := [CONTROLS.get(name, name).lower() for name, t in run.gains.items() if t]:
        yield Sentence(
            f"The model was compared with controls ({join_names(controls)}) by two-sided Wilcoxon "
            "signed-rank tests over subjects, with p values before and after Holm's correction",
            ["wilcoxon", "holm"],
        )
    found = versions()
    yield Sentence(
        f"The analysis used jaxstress {found['jaxstress']}, JAX {found['jax']}, scikit-learn "
        f"{found['scikit-learn']} and SciPy",
        ["jaxstress", "jax", "scikit-learn", "scipy"],
    )


def _value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(str, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)
