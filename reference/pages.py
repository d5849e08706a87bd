"""The pages of the reference. Each function yields one page's blocks, from its title on."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, fields
from functools import partial
from importlib import import_module
from inspect import ismodule
from itertools import groupby
from pathlib import Path
from typing import Any

import jaxstress
from jaxstress.caches.builtin import VARIANTS
from jaxstress.cli.main import COMMANDS, find_command
from jaxstress.data.readers import READERS
from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.features.kind import Measure
from jaxstress.features.kinds import KINDS
from jaxstress.features.states import Thresholds
from jaxstress.models import MODELS
from jaxstress.nn import BCSA
from jaxstress.settings.flat import InputSettings, Settings
from jaxstress.settings.values import default_of
from reference import source
from reference.markdown import code, escaped, fenced, prose, section, table
from reference.source import definition, doc, fields_of, module_doc

FOLDER = Path(__file__).parents[1] / "docs/reference"
MARK = "*Generated from the code by `make reference`. To change it, edit the code's docstrings.*"
Blocks = Iterator[str]

# The modules whose docstrings make a page's sections, by heading.
TABLES = {
    "Names": "data.columns.names",
    "Units": "data.columns.units",
    "Above the samples": "data.columns.header",
    "Labels and tags": "data.columns.frames",
    "The time column": "data.columns.times",
    "Uneven stamps": "data.columns.clock",
    "Beat intervals": "data.columns.intervals",
    "Changes of the clock": "data.columns.zones",
    "Joining devices": "data.devices.assembly",
    "Text files": "data.formats.text",
    "Folders of people": "data.datasets.people",
    "Folders and zips": "data.formats.files",
    "Pickles": "data.formats.pickles",
}
STREAMS = {
    "Time stamps": "live.timeline",
    "Warnings": "live.clock_warnings",
    "Lab Streaming Layer": "live.lsl",
}
FILES = {
    "A saved model": "pipeline.model",
    "The models of a run": "pipeline.blueprint",
    "An export": "pipeline.export",
    "An export in C": "pipeline.c_export",
    "A detector's state": "live.snapshot",
    "The tables of a report": "analysis.diary",
    "The tables of the cache lab": "lab.tables",
    "The table of the latency lab": "lab.latency",
}
PHYSIOLOGY = {
    "QRS complexes": "features.physiology.qrs",
    "The tracked heart rate": "features.physiology.tracker",
    "Heart-rate variability": "features.physiology.hrv",
    "Breaths": "features.physiology.breaths",
}


def pages() -> dict[str, str]:
    """The text of every page, by its file's name."""
    found = {
        "commands": commands(),
        "settings": settings(),
        "sensors": sensors(),
        "readers": readers(),
        "tables": _page("Tables and files", TABLES),
        "features": features(),
        "states": states(),
        "caches": caches(),
        "streams": _page("Live streams", STREAMS),
        "files": _page("Stored files", FILES),
        "api": api(jaxstress),
    }
    packages = [name for name in dir(jaxstress) if ismodule(getattr(jaxstress, name))]
    found |= {f"api-{name}": api(getattr(jaxstress, name)) for name in packages}
    return {
        f"{name}.md": "\n\n".join(filter(None, [title, MARK, *blocks])) + "\n"
        for name, (title, *blocks) in found.items()
    }


def commands() -> Blocks:
    yield "# Commands"
    yield (
        "Progress and warnings go to standard error. A fault in the input ends a command with "
        "status 2, and Ctrl-C with 130."
    )
    yield table(("Command", "Does"), ((f"[`{n}`](#{n})", text) for n, text in COMMANDS.items()))
    for name in COMMANDS:
        options = find_command(name)
        written, places, needed, rows = fields_of(options), [], [], []
        for each in (each for each in fields(options) if each.name != "settings"):
            is_needed = each.default is MISSING and each.default_factory is MISSING
            notes = [*getattr(each.type, "__metadata__", ())]
            if "Positional" in str(notes):
                shown = next((n.metavar for n in notes if hasattr(n, "metavar")), each.name.upper())
                shown = shown.strip("[]")
                places.append(shown if is_needed else f"[{shown}]")
            else:
                shown = _flag(each.name)
                needed += [f"{shown} {each.name.upper()}"] * is_needed
            default = "Required" if is_needed else _value(each.default)
            rows.append((f"`{shown}`", default, escaped(written[each.name].doc)))
        yield f"## {name}"
        yield fenced(" ".join(["jaxstress", name, *places, *needed, "[OPTIONS]"]), "text")
        yield prose(doc(definition(options)))
        yield table(("Argument", "Default", "Meaning"), rows)
        if "settings" in written:
            is_all = "InputSettings" not in written["settings"].annotation
            which = "every [setting](settings.md)"
            some = "the [settings of input](settings.md#input)"
            yield f"It also takes {which if is_all else some}."


def settings() -> Blocks:
    yield "# Settings"
    yield (
        "A setting is a flag (`--learning-rate`), a key of `--config FILE.toml` or of a sweep's "
        "file, and a field of `jaxstress.Settings` (`learning_rate`). Flags override the file. A "
        "switch has a `--no-` form too. Where a setting takes your own `module:Name`, it "
        "also takes `file.py:Name`, and in Python the class or object itself."
    )
    written, inputs = fields_of(Settings), fields_of(InputSettings)
    for is_input, group in groupby(fields(Settings), lambda each: each.name in inputs):
        yield "## Input" if is_input else "## Evaluation and training"
        rows = [
            (
                f"`{_flag(each.name)}`",
                _value(default_of(each)),
                _range(each.metadata.get("range")),
                escaped(written[each.name].doc),
            )
            for each in group
        ]
        yield table(("Setting", "Default", "Range", "Meaning"), rows)
    yield "## Models"
    bcsa = MODELS["bcsa"].defaults
    usual = {f.name: f.metadata["usual"] for f in fields(Settings) if f.name in bcsa}
    yield (
        f"The defaults above are BCSA's. Any other network, yours too, has {_flags(usual)}, unless "
        "its row says otherwise. A model's own defaults apply to whatever you have not set, "
        "also after `dataclasses.replace(settings, model=...)`. Such a field of `Settings` is "
        "None, and the settings of a `Run` or a `Model` hold every value as it was used. An option "
        "that the model lacks gives a warning."
    )
    yield table(
        ("`--model`", "Predicts", "Its own defaults", "Also, for the stress index"),
        (
            (f"`{n}`", ", ".join(m.predicts), _flags(m.defaults), _flags(m.index_defaults))
            for n, m in MODELS.items()
        ),
    )


def sensors() -> Blocks:
    yield "# Kinds of sensor"
    yield (
        "A column is known by its kind or by one of the other words, and is converted to the "
        "kind's unit. A kind without a unit stays in the device's own. Features are computed at "
        "the kind's rate, and a sample outside the plausible values is a gap."
    )
    yield table(
        ("Kind", "Other words", "Channels", "Unit", "Converted from"),
        (
            (
                f"[`{name}`](features.md#{name})",
                code(each.aliases.split()),
                each.channels,
                each.unit,
                ", ".join(unit for unit in each.conversions if unit != each.unit),
            )
            for name, each in SENSOR_TYPES.items()
        ),
    )
    yield table(
        ("Kind", "Rate (Hz)", "Lowest rate accepted (Hz)", "Plausible values"),
        (
            (f"`{name}`", each.rate_hz, f"{each.min_rate_hz:g}", _range(each.plausible))
            for name, each in KINDS.items()
        ),
    )


def readers() -> Blocks:
    yield "# Datasets and devices"
    yield (
        "Each heading is a name for `read_study(reader=...)`. For a device, give a file, or a "
        "[folder or zip of them](tables.md#folders-of-people). Channels are named and converted as "
        "[a table's columns](tables.md#names) are, and keep their own rates. A reader "
        "that needs an optional package gets it from the extra `formats`."
    )
    modules = {name: place.split(":")[0] for name, place in READERS.built_in.items()}
    for module in dict.fromkeys(modules.values()):
        yield f"## {', '.join(name for name in modules if modules[name] == module)}"
        yield prose(module_doc(module))
        if tasks := getattr(import_module(f"jaxstress.{module}"), "TASKS", {}):
            rows = [(f"`{name}`", _classes(task)) for name, task in tasks.items()]
            yield table(("`--task`", "Classes, with their labels"), rows)


def features() -> Blocks:
    yield "# Features"
    yield (
        "Each slice has one row of features per sensor. A feature is named after its measure and "
        "its look-back, so `pulse_rate_30s` covers the last 30 s. The setting `look_back` caps "
        "every look-back. Values are reported in their unit, where a.u. is the signal's own. Where "
        "a log scale is listed, models see `arcsinh(value / scale)`."
    )
    general = {"Method": "features.stream", "Rates": "features.extract", "Gaps": "features.gaps"}
    yield from _sections(general | {"Events": "features.events"})
    shared = {
        k: v for m in PHYSIOLOGY.values() for k, v in section(module_doc(m), "Measures").items()
    }
    for name, kind in KINDS.items():
        text = module_doc(f"features.kinds.{name}")
        meanings = shared | section(text, "Measures")
        yield f"## {name}"
        yield prose(text, without="Measures")
        alike = groupby(kind.measures, partial(_facts, meanings))
        rows = [(code(each.name for each in group), *facts) for facts, group in alike]
        yield table(("Measure", "Unit", "Look-backs (s)", "Log scale", "Meaning"), rows)
    yield from _sections(PHYSIOLOGY, without="Measures")


def states() -> Blocks:
    yield from _page("States and thresholds", {"States": "features.states"})
    text = doc(definition(Thresholds))
    meanings = section(text, "Attributes")
    yield "## Thresholds"
    yield prose(module_doc("features.judge"))
    yield prose(text, without="Attributes")
    rows = [(f"`{n}`", _value(v), meanings.get(n, "")) for n, v in vars(Thresholds()).items()]
    yield table(("Threshold", "Default", "Meaning"), rows)
    yield from _sections({"The person's reference": "features.reference"})


def caches() -> Blocks:
    yield "# Cache variants"
    yield "The reach is how many slices one decision depends on, with the default context of 5."
    rows = []
    for name, variant in VARIANTS.items():
        own = {k: v for k, v in vars(variant()).items() if k not in fields_of(jaxstress.Variant)}
        reaches = [BCSA(2, (1,) * count, variant()).reach or "No bound" for count in (4, 10)]
        first = f", and the first {variant().pinned}" if variant().pinned else ""
        link = f"[`{variant.__name__}`](api-caches.md#{variant.__name__.lower()})"
        options = code(f"{key}={value}" for key, value in own.items())
        rows.append((f"[`{name}`](#{name})", link, *(f"{r}{first}" for r in reaches), options))
    yield table(("`--cache`", "Class", "Reach, 4 sensors", "10 sensors", "`--cache-options`"), rows)
    for name, variant in VARIANTS.items():
        yield f"## {name}"
        yield prose(doc(definition(variant)), without="Example")
    yield from _sections({"encoder": "nn.bcsa.encoder", "The lab's tasks": "lab.tasks"})
    yield from _sections({"Forecasting": "lab.forecasts"})


def api(package: Any) -> Blocks:
    names = sorted(package.__all__, key=str.lower)
    yield f"# `{package.__name__}`"
    yield prose(doc(source.module_tree(package.__name__)).split("\n\n")[0])
    yield "Only the names on these pages are public."
    for name in names:
        thing = getattr(package, name)
        node = definition(thing)
        yield f"## {name}"
        if thing is Settings:
            yield f"{doc(node)} [Settings](settings.md) lists the fields."
        elif isinstance(thing, type):
            yield from _class(f"{package.__name__}.{name}", thing)
        else:
            yield fenced(source.signature(f"{package.__name__}.{name}", node))
            yield prose(doc(node))


def _class(name: str, owner: type) -> Blocks:
    node, written = definition(owner), fields_of(owner)
    parts = [f"{n}: {f.annotation}{f.default and ' = '}{f.default}" for n, f in written.items()]
    made = [source.signature(name, m) for m in source.methods(node) if m.name == "__init__"]
    if made or parts:
        yield fenced(made[0] if made else source.call(name, parts))
    yield prose(doc(node))
    yield "\n".join(f"- `{n}`: {escaped(f.doc)}" for n, f in written.items() if f.doc)
    for method in source.methods(node):
        if doc(method) and not method.name.startswith("_"):
            yield f"### {owner.__name__}.{method.name}"
            yield fenced(source.signature(method.name, method))
            yield prose(doc(method))


def _page(title: str, modules: Mapping[str, str]) -> Blocks:
    yield f"# {title}"
    yield from _sections(modules)


def _sections(modules: Mapping[str, str], without: str = "") -> Blocks:
    for heading, module in modules.items():
        yield f"## {heading}"
        yield prose(module_doc(module), without)


def _facts(meanings: Mapping[str, str], measure: Measure) -> tuple[str, ...]:
    words = [meanings.get(measure.name.removeprefix("edr_"), "")]
    if (need := measure.needs).share:
        words.append(
            f"Missing unless {need.share:.0%} of the valid time is {need.span_s:g} s past any gap."
        )
    words += ["Models see it only with calibration."] * measure.needs_baseline
    scale = f"{measure.log_scale:g}" if measure.log_scale else ""
    return measure.unit, ", ".join(map(str, measure.look_backs_s)), scale, " ".join(words).strip()


def _classes(task: jaxstress.Task) -> str:
    shown = []
    for name in task.classes:
        labels = [label for label, its in task.class_of.items() if its == name]
        shown.append(f"`{name}`" + (f" ({', '.join(labels)})" if labels != [name] else ""))
    return ", ".join(shown)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _flags(values: Mapping[str, Any]) -> str:
    return code(f"{_flag(name)} {value}" for name, value in values.items())


def _value(value: Any) -> str:
    if isinstance(value, tuple):
        value = ",".join(map(str, value))
    if value is None or value is MISSING or value == "":
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{value}`"


def _range(bounds: Iterable[float] | None) -> str:
    shown = [f"{each:,}" if isinstance(each, int) else f"{each:g}" for each in bounds or ()]
    return " to ".join(shown) + " or more" * (len(shown) == 1)
