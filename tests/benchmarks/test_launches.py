"""The GPU's path, compiled for an H100 that is not there."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.h100 import count_dispatches, count_launches

PROGRAM = """
%fused (p: f32[]) -> f32[] {
  ROOT %inner = f32[] copy(%p)
}

%more (p: f32[]) -> pred[] {
  ROOT %test = pred[] fusion(%p), kind=kLoop, calls=%fused
}

%round (p: f32[]) -> f32[] {
  %view = f32[] bitcast(%p)
  %one = f32[] custom-call(%view)
  ROOT %two = f32[] fusion(%one), kind=kLoop, calls=%fused
}

%step (p: f32[]) -> f32[] {
  ROOT %rounds = f32[] while(%p), condition=%more, body=%round, {"known_trip_count":{"n":"4"}}
}

ENTRY %main (p: f32[]) -> f32[] {
  %first = f32[] copy(%p)
  ROOT %steps = f32[] while(%first), condition=%more, body=%step
}
"""


def test_launches_count_by_their_loops_trips():
    turn = 4 * (2 + 1) + 1
    assert count_launches(PROGRAM) == (1 + turn, turn)


def test_a_command_buffer_is_one_dispatch_whatever_it_holds():
    schedule = """
001: kCopy  [source] kCopy
002: kWhile [sink]
  body:
    000: kCommandBuffer [source | sink]
        003: kCustomKernel [source] one
        004: kWhile [sink]
    005: kCustomKernel [sink] two
"""
    assert count_dispatches(schedule) == (4, 1)


@pytest.mark.skipif("JAXSTRESS_CUDA" not in os.environ, reason="needs JAX's CUDA plugin")
def test_every_program_of_a_default_run_compiles_for_a_gpu_in_few_launches(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "benchmarks.launches", "--quick", "--json", tmp_path / "rows.json"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": os.environ["JAXSTRESS_CUDA"]},
        check=True,
    )
    rows = {row["program"]: row for row in json.loads((tmp_path / "rows.json").read_text())}
    assert {*rows} >= {"initialise", "advance", "replay", "stream"}
    assert 0 < rows["advance"]["turn_launches"] <= 350 and 0 < rows["streams"]["launches"] <= 90
    for program in (rows["advance"], rows["streams"]):
        assert (program["dispatches"], program["host_loops"]) == (1, 0)
    assert rows["advance"]["products"] == 0 < rows["streams"]["products"]
    # The streams' caches and weights stay on the card: only features and flags are given.
    assert rows["streams"]["given_mb"] == pytest.approx(1000 * (60 * 4 + 4) / 1e6)
