"""The command as a process: its locale, its pipes, its signals and its cache on disk."""

import os
import pty
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from jaxstress.backend.stores import prune
from tests.cli.builders import call, e4_export, write_study
from tests.data.builders import write, zipped
from tests.workflows.builders import small_study
from tests.workflows.builders_saved import only, small_model, visitor

COMMAND = [sys.executable, "-m", "jaxstress"]


def run(*arguments, env=(), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(
        [*COMMAND, *arguments], env=os.environ | dict(env), text=True, timeout=300, **options
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("process")
    recordings = [only(each, "wrist_eda", "wrist_temp") for each in small_study()]
    write_study(folder, [replace(each, subject=f"Zoé{each.subject}") for each in recordings])
    small_model().save(folder / "M")
    return write(folder, {"e4.zip": e4_export(visitor())})


def test_text_that_the_locale_lacks_is_escaped(folder):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = run("loso", folder, "--model", "logistic", "--out", folder / "run", env=plain)
    assert done.returncode == 0 and r"Zo\xe9" in done.stdout, done.stderr


@pytest.mark.parametrize("command", ["--help", "inspect e4.zip", "features e4.zip --out f.csv"])
def test_a_closed_pipe_ends_a_command_quietly(command, folder):
    reading, writing = os.pipe()
    os.close(reading)
    done = run(*command.split(), stdout=writing, cwd=folder)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_stream_onto_a_full_disk_names_the_cause(folder):
    with Path("/dev/full").open("w") as full:
        done = run("stream", "M", "--replay", "e4.zip", "--speed", "0", stdout=full, cwd=folder)
    assert (done.returncode, done.stderr) == (2, "jaxstress: output: No space left on device.\n")


def test_ctrl_c_ends_a_training_of_days_whose_steps_are_shown(folder):
    flags = "--sensors eda --cache kv --embed 4 --heads 1 --hidden 4 --steps 10000000 --out long"
    screen, terminal = pty.openpty()
    command = [*COMMAND, "loso", ".", *flags.split()]
    job = subprocess.Popen(command, cwd=folder, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    try:
        shown = b""
        while b"Steps" not in shown:
            shown += os.read(screen, 4096)
        job.send_signal(signal.SIGINT)
        assert job.wait(60) == 130
    finally:
        job.kill()
        os.close(screen)


def test_ctrl_c_ends_a_command_that_never_returns_to_python():
    program = (
        "import jax\nfrom jaxstress.cli.main import promptly_interruptible\n"
        "jax.config.update('jax_cpu_enable_async_dispatch', False)\n"
        "spin = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))\n"
        "spin(3.0)\nwith promptly_interruptible():\n"
        "    __import__('threading').Timer(0.3, __import__('os').kill, (PID, 2)).start()\n"
        "    spin(1.0).block_until_ready()"
    ).replace("PID", "__import__('os').getpid()")
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (130, b"jaxstress: interrupted.\n")


def test_a_truncated_compiled_program_is_repaired(folder, tmp_path):
    def compile_features():
        arguments = ["e4.zip", "--sensors", "temp", "--out", tmp_path / "f.csv"]
        return run("features", *arguments, cwd=folder, env={"JAXSTRESS_CACHE": str(tmp_path)})

    compile_features()
    entry = max(tmp_path.glob("compiled/*-cache"), key=lambda each: each.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    next(tmp_path.glob("features/*")).unlink()
    assert compile_features().stderr == "" and entry.stat().st_size > 100


def test_xla_flags_may_name_a_file(tmp_path):
    (flags := tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    program = "import jaxstress, jax; jaxstress.configure(); print(jax.device_count())"
    environment = os.environ | {"XLA_FLAGS": str(flags)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"3\n")
    done = run("inspect", tmp_path, env={"XLA_FLAGS": str(tmp_path / "absent")})
    assert done.returncode == 2 and "XLA_FLAGS names the file" in done.stderr


def test_a_cache_keeps_what_was_used_last(tmp_path):
    for age, name in enumerate("abc"):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    prune(tmp_path, 25)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a", "b"]


def test_escape_codes_in_an_error_stay_text(capsys):
    assert call("inspect", "no\x1b[2Jwhere") == 2
    assert r"no\x1b[2Jwhere" in capsys.readouterr().err


def test_a_zip_that_unpacks_too_far_is_refused_before_jax_is_imported(tmp_path):
    write(tmp_path, {"e4.zip": zipped({"EDA.csv": b"1600000000\n4\n" + b"0\n" * 33_000_000})})
    program = (
        "import sys; from jaxstress.cli.main import main\n"
        "assert main(['loso', 'e4.zip']) == 2 and 'jax' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"over the limit" in done.stderr
