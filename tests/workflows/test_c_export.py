"""The detector in C, by the guide's program, and live through `native`."""

import io
import re
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from shutil import which

import numpy as np
import pandas as pd
import pytest

from benchmarks.embedded import (
    MAIN,
    Result,
    pack_slices,
    run_as_webassembly,
    run_on_cortex_m4,
    write_sources,
)
from jaxstress import Detector, InputError, export, predict, read_study
from jaxstress.compiler.library import find_compiler
from tests.live.builders import assert_same, detector_for, recording, small_model
from tests.released.stored import eventful_day, open_model

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

STRICT = ("-std=c11", "-pedantic-errors", "-Wall", "-Werror", "-Wno-unused")


def build(folder, main, *flags):
    (folder / "main.c").write_text(main)
    command = [*find_compiler(), *STRICT, *flags, "main.c", "detector.c", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "a.out"


@pytest.fixture(scope="module")
def wrist(tmp_path_factory):
    """The folder of the sources, and their description."""
    folder = tmp_path_factory.mktemp("wrist")
    return folder, write_sources("pretrained:wrist", folder)


def run_under_sanitisers(folder, slices):
    if not (folder / "a.out").exists():
        build(folder, MAIN, "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    return Result(subprocess.check_output(folder / "a.out", input=slices), {})


def assert_as_predicted(wrist, worn, run=run_under_sanitisers):
    (folder, about), wanted = wrist, predict("pretrained:wrist", worn)
    printed, facts = run(folder, pack_slices(about, worn))
    found = pd.read_csv(io.BytesIO(printed), names=["state", "p", "alarm"])
    assert len(wanted) - len(found) in (0, 1)  # a signal may end a slice early
    wanted = wanted[: len(found)]
    np.testing.assert_allclose(found.p, wanted.p_stress, atol=0.01)
    assert min((found[name] == wanted[name]).mean() for name in ("state", "alarm")) >= 0.99
    return facts


@pytest.fixture(scope="module")
def day():
    return eventful_day(open_model("pretrained:wrist"))


def test_it_gives_predicts_numbers_through_every_state(wrist, day):
    assert_as_predicted(wrist, day)


def test_it_gives_predicts_numbers_on_a_real_shift(wrist, real_data):
    assert_as_predicted(wrist, *read_study(real_data / "Nurses/N15/1595334888.zip"))


@pytest.mark.skipif(not (which("node") and find_spec("ziglang")), reason="needs Node and ziglang")
def test_the_same_file_runs_as_webassembly(wrist, day):
    assert_as_predicted(wrist, day, run_as_webassembly)


@pytest.mark.skipif(
    not (which("qemu-system-arm") and which("arm-none-eabi-gcc")), reason="needs QEMU and Arm's gcc"
)
def test_the_same_file_runs_on_a_cortex_m4_within_its_memory(wrist, day):
    facts = assert_as_predicted(wrist, day, run_on_cortex_m4)
    assert facts["flash_bytes"] <= 1_000_000 and facts["ram_bytes"] <= 256_000


def test_it_needs_only_libm_and_keeps_no_state_of_its_own(wrist):
    text = (wrist[0] / "detector.c").read_text()
    assert not re.search(
        r"alloc|\bstatic (?!const|inline|void|__attribute__)|/(work|home|tmp)\b", text
    )
    assert set(re.findall("#include <(.*)>", text)) == {
        "math.h",
        "stddef.h",
        "stdint.h",
        "string.h",
    }


def test_users_text_stays_text(tmp_path):
    classes = ('*/ "calm" ??/\n#error $x', "tendu\\é%s")
    export(replace(small_model(), classes=classes), tmp_path / "detector.c")
    main = (
        MAIN.split("int main")[0]
        + """
    int main(void) {
      const char *names[] = JAXSTRESS_CLASS_NAMES;
      printf("%s|%s|%d", names[0], names[1], jaxstress_state_size() == JAXSTRESS_STATE_BYTES);
    }"""
    )
    assert subprocess.check_output(build(tmp_path, main)).decode() == "|".join([*classes, "1"])


def test_a_native_detector_gives_the_same_and_swaps_states_with_a_jitted_one(tmp_path):
    model, worn, decisions = small_model(), recording(), []
    detector = detector_for(model, worn, native=True)
    for third, native in enumerate((False, True, True)):
        for second in range(40 * third, 40 * third + 40):
            for name, signal in worn.signals.items():
                decisions += detector.push(name, signal.values[4 * second : 4 * second + 4])
        detector.save(tmp_path / "state")
        detector = Detector.restore(model, tmp_path / "state", native=native)
    assert_same(decisions + detector.flush(), predict(model, worn))


def test_features_from_numpy_are_refused(tmp_path):
    model = open_model("fusion-net")
    with pytest.raises(InputError, match="computed in NumPy"):
        export(model, tmp_path / "detector.c")
    with pytest.raises(InputError, match="computed in NumPy"):
        Detector(model, {}, native=True)
    assert not [*tmp_path.iterdir()]
