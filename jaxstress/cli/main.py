"""The `jaxstress` command: picks a subcommand, and turns faults in the input into messages."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.metadata import version
from typing import Any

from jaxstress import job_log
from jaxstress.backend.stores import KEEP_PROGRAMS
from jaxstress.cli.interrupts import INTERRUPTED, promptly_interruptible
from jaxstress.errors import InputError, InputWarning, choose
from jaxstress.terminal import discard, tell

COMMANDS = {
    "describe": "a study's signal quality, its features by condition, and the conditions' effects",
    "loso": "leave-one-subject-out evaluation; without DATA, of a simulated cohort",
    "sweep": "many runs from one experiment's file, and one table of them",
    "caches": "the cache lab: check, train and time cache variants, on tasks that need memory",
    "compare": "paired tests between runs",
    "report": "one page about recordings without labels: wear, states and stress over time",
    "stream": "live decisions from Lab Streaming Layer or a replayed recording",
    "inspect": "show what was read: sensors, rates, lengths, labels, gaps, quality",
    "features": "write the features of every 6 s slice",
    "train": "train one model on every subject, and save it",
    "predict": "a saved model's probabilities, timeline and stress episodes for new recordings",
    "evaluate": "score a saved model on another study",
    "export": "a saved model's streaming step, to run without jaxstress",
    "qsi": "a stress index from 0 to 100, by factor analysis of questionnaires",
}


def program() -> int:
    """Run `main`, in a process that ends after it."""
    # Tracing makes millions of objects that live on. Looking among them for cycles, now and again
    # at the exit, would take a tenth of a run.
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)
    os.environ.setdefault(KEEP_PROGRAMS, "1")
    return main()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 2 for a fault in the input, or 130."""
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for text that the locale lacks
    try:
        with promptly_interruptible(), job_log.open_log(), warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = partial(_show_warning, set())
            try:
                _run(name, rest)
            finally:
                print(end="", flush=True)
    except InputError as error:
        tell(f"jaxstress: {error}")
        return 2
    except KeyboardInterrupt:
        tell("jaxstress: interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # the reader has left, as `head` does
        discard(sys.stdout)
    except OSError as error:
        tell(f"jaxstress: {error.filename or 'output'}: {error.strerror or error}.")
        discard(sys.stdout)
        return 2
    return 0


def _run(name: str, arguments: Sequence[str]) -> None:
    if name in ("-h", "--help", "--version"):
        print(f"jaxstress {version('jaxstress')}" if name == "--version" else _usage())
    else:
        choose("command", name, COMMANDS)
        import_module(f"jaxstress.cli.{name}").run(arguments)


def _usage() -> str:
    rows = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: jaxstress COMMAND [OPTIONS]\n\nStress detection from wearable signals.\n\n"
        f"{rows}\n\n`jaxstress COMMAND --help` lists a command's options."
    )


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Show a warning once. Python forgets what it has shown when a library changes the filters."""
    if str(message) not in shown:
        shown.add(str(message))
        tell(f"warning: {message}")
