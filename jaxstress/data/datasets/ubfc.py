"""UBFC-Phys (Meziati Sabour et al., IEEE Trans. Affective Computing 2021): its wrist signals.

Each subject has three recordings of 180 s: T1 `rest`, T2 `speech` and T3 `arithmetic`.
`bvp_sN_TK.csv` is `wrist_bvp` at 64 Hz, and `eda_sN_TK.csv` is `wrist_eda` at 4 Hz. The videos are
not needed. The files may lie in one folder, or in a folder or zip per subject. An absent file, or
one of another length, gives a warning, and what is there is read.

It has been run on 15 of the 56 subjects.
"""

from functools import partial

from jaxstress.data.devices import e4
from jaxstress.data.formats.files import Entry
from jaxstress.data.formats.text import read_delimited
from jaxstress.data.readers import Reader, find_subject_files, ignore_hints
from jaxstress.data.recording import Recording, Signal, Stretch, Study, Task
from jaxstress.errors import InputError, warn

_LABEL_OF_PHASE = {"T1": "rest", "T2": "speech", "T3": "arithmetic"}
TASKS = {
    "binary": Task.of_stress(["rest"], ["speech", "arithmetic"]),
    "baseline-stress": Task.of_stress(["rest"], ["speech"]),
    "three-class": Task.of(*_LABEL_OF_PHASE.values()),
    "stressors": Task.of("speech", "arithmetic"),
}

_KINDS = ("bvp", "eda")
_SIGNAL_FILE = r"(bvp|eda)_s(\d+)_(t[123])\.csv"
_PHASE_S = 180.0
_MAX_SAMPLES = 1_000_000


def read(root: Entry) -> Study:
    """A recording per subject and phase, in the order T1, T2, T3. Absent files are warned of."""
    files = _find_files(root)
    absent = [
        f"{kind}_s{number}_{phase}.csv"
        for number in sorted({number for number, _ in files})
        for phase in _LABEL_OF_PHASE
        for kind in _KINDS
        if kind not in files.get((number, phase), {})
    ]
    if absent and root.is_folder:
        listed = ", ".join(absent[:6]) + (f" and {len(absent) - 6} more" if absent[6:] else "")
        warn(f"{root.path}: lacks {listed}. The files that are there are read.")
    loaders = [partial(_load, f"s{n}", phase, files[n, phase]) for n, phase in sorted(files)]
    return Study("UBFC-Phys", loaders, TASKS)


def _find_files(root: Entry) -> dict[tuple[int, str], dict[str, Entry]]:
    files: dict[tuple[int, str], dict[str, Entry]] = {}
    for match, entry in find_subject_files(root, _SIGNAL_FILE):
        by_kind = files.setdefault((int(match[2]), match[3].upper()), {})
        if (first := by_kind.setdefault(match[1], entry)) is not entry:
            raise InputError(f"{entry.path}: is also at {first.path}. Remove one of them.")
    return files


def _load(subject: str, phase: str, files: dict[str, Entry]) -> Recording:
    signals = {f"wrist_{kind}": _read_signal(files[kind], kind) for kind in sorted(files)}
    end_s = max(signal.end_s for signal in signals.values())
    stretch = Stretch(0.0, end_s, _LABEL_OF_PHASE[phase])
    return Recording(subject, f"{subject}_{phase}", signals, [stretch])


def _read_signal(file: Entry, kind: str) -> Signal:
    values = read_delimited(file, single_column=True, max_cells=_MAX_SAMPLES).read_numbers(1)
    if not len(values):
        raise InputError(f"{file.path}: holds no samples. Download it again, or remove it.")
    signal = Signal(kind, values, e4.RATES_HZ[kind])
    # The files state no rate, so a resampled or shortened one shows only by its length.
    if abs(signal.end_s - _PHASE_S) > 1:
        warn(
            f"{file.path}: lasts {signal.end_s:.0f} s at {signal.rate_hz:g} Hz, where UBFC-Phys "
            f"has {_PHASE_S:.0f} s. Check that it was not resampled or cut short."
        )
    return signal


READER = Reader("UBFC-Phys (bvp_s1_T1.csv...)", _find_files, ignore_hints(read))
