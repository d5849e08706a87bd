"""The `jaxstress` program: runs a command, and ends it on a fault in the input or on Ctrl-C."""

import atexit
import gc
import io
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from importlib.metadata import version
from typing import Any

from jaxstress import job_log
from jaxstress.backend.stores import KEEP_PROGRAMS
from jaxstress.errors import InputError, InputWarning, choose
from jaxstress.terminal import discard, tell

COMMANDS = {
    "describe": "a study's signal quality, its features by condition, and the conditions' effects",
    "loso": "leave-one-subject-out evaluation; without DATA, of a simulated cohort",
    "sweep": "many runs from one experiment's file, and one table of them",
    "caches": "the cache lab: check, train and time cache variants, on tasks that need memory",
    "latency": "time a cache variant's streaming step under jit, native code and PyTorch",
    "compare": "paired tests between runs",
    "report": "one page about recordings without labels: wear, states and stress over time",
    "stream": "live decisions from Lab Streaming Layer or a replayed recording",
    "inspect": "show what was read: sensors, rates, lengths, labels, gaps, quality",
    "features": "write the features of every 6 s slice",
    "train": "train one model on every subject, and save it",
    "pretrain": "train a network on recordings without labels, as a start for train or loso",
    "predict": "a saved model's probabilities, timeline and stress episodes for new recordings",
    "evaluate": "score a saved model on another study",
    "export": "a saved model's streaming step, to run without jaxstress",
    "qsi": "a stress index from 0 to 100, by factor analysis of questionnaires",
}
_MODULES = ("experiments", "labs", "models", "studies")
_WITHOUT_JAX = ("compare", "qsi")
INTERRUPTED = 130
GRACE_S = 1.0
_SHOW_CURSOR = "\x1b[?25h"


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


def find_command(name: str) -> type:
    """A command's class, which has its name. The fields are its options, and `run` does its job."""
    choose("command", name, COMMANDS)
    modules = (import_module(f"jaxstress.cli.{each}") for each in _MODULES)
    return next(getattr(each, name.title()) for each in modules if hasattr(each, name.title()))


def _run(name: str, arguments: Sequence[str]) -> None:
    if name == "--version":
        print(f"jaxstress {version('jaxstress')}")
    elif name in ("-h", "--help"):
        print("usage: jaxstress COMMAND [OPTIONS]\n\nStress detection from wearable signals.\n")
        print("\n".join(f"  {each:<10}{purpose}" for each, purpose in COMMANDS.items()))
        print("\n`jaxstress COMMAND --help` lists a command's options.")
    else:
        from jaxstress.cli.options import parse

        command: Any = parse(name, find_command(name), arguments)
        if name not in _WITHOUT_JAX:
            _start_jax()
        command.run()


def _start_jax() -> None:
    """Set JAX up for this command. Of several hosts, only the leading one prints results."""
    from jaxstress.backend import process

    process.configure()
    if not process.is_leader():
        sys.stdout = io.StringIO()


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Show a warning once. Python forgets what it has shown when a library changes the filters."""
    if str(message) not in shown:
        shown.add(str(message))
        tell(f"warning: {message}")


@contextmanager
def promptly_interruptible() -> Iterator[None]:
    """End the process if it is still in the block a second after Ctrl-C.

    Python would wait for compiled code to return. Nothing is lost, since every file is written
    whole or not at all.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler or (
        threading.current_thread() is not threading.main_thread()
    ):
        yield
        return
    left, (signals, sender) = threading.Event(), socket.socketpair()
    sender.setblocking(False)
    # The system writes each signal's number there at once, whatever the main thread is doing.
    earlier = signal.set_wakeup_fd(sender.fileno())
    threading.Thread(target=_watch, args=(signals, left), daemon=True).start()
    try:
        yield
    finally:
        left.set()
        signal.set_wakeup_fd(earlier)
        sender.close()


def _watch(signals: socket.socket, left: threading.Event) -> None:
    with signals:
        while numbers := signals.recv(64):
            if signal.SIGINT in numbers and not left.wait(GRACE_S):
                with suppress(OSError):
                    # A progress bar hides the cursor.
                    tidy = f"{_SHOW_CURSOR}\n" if sys.stderr.isatty() else ""
                    os.write(2, f"{tidy}jaxstress: interrupted.\n".encode())
                os._exit(INTERRUPTED)
