"""Shimmer's channels, and Consensys's exports, which put the unit's name before each of them.

A calibrated CSV export gives `eda`, `bvp`, `ecg` with any further leads, `resp`, `emg`, `acc` and
the skin's `temp`, in Unix time. `Event_Marker` gives the tags. Conductance is preferred to
resistance, and uncalibrated GSR and the barometer's temperature are not read. The device's own beat
intervals are left out beside a waveform, unless you map them. `--columns Int_Exp_A12_CAL=bvp` reads
the expansion port of every unit as a pulse wave.

It has been tested on one real file, of GSR and acceleration.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, interpret
from jaxstress.data.columns.presets import number_repeats, pick, with_preset
from jaxstress.data.devices.delimited import find_text_files, read_frame
from jaxstress.data.devices.join import join
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.errors import warn

_CLOCK = re.compile(r"(?i)_(?:System_)?Timestamp\w{0,40}_(?:UN)?CAL\b")
_SHIMMERS = re.compile(r"(?i).*[ _](CAL|UNCAL|RAW|ALG)(_\d+)?( \[.*\])?(_\d+)?|.*(toHR|IBI).*")
_LEAD = "ECG {}( \\d+BIT)? CAL".format
_RESISTANCE = "GSR( Skin)?( Resistance)? CAL"
# Each sensor's channels in order of preference. Consensys has an underscore for each space.
_CHANNELS = {
    "eda": ["GSR( Skin)? Conductance CAL", _RESISTANCE],
    "bvp": [rf"(Internal ADC A\d+ )?PPG( A\d+)? {form}" for form in ("CAL", "(RAW|UNCAL)")],
    "ecg": [_LEAD(lead) for lead in ("LL-RA", "LA-RA", "LL-LA", "Vx-RL")],
    "ecg_i": [_LEAD("LA-RA")],
    "ecg_iii": [_LEAD("LL-LA")],
    "ecg_v": [_LEAD("Vx-RL")],
    "resp": [_LEAD("RESP")],
    "emg": [r"EMG CH\d( \d+BIT)? CAL"],
    "emg_2": [r"EMG CH2( \d+BIT)? CAL"],
    "temp": ["Skin Temperature( \\w+)? CAL"],
    "acc": [
        "(Accel WR|Wide Range Accelerometer) [XYZ] CAL",
        "(Accel( LN)?|(Low Noise )?Accelerometer) [XYZ] CAL",
    ],
    "ibi": [r".*IBI.*"],
    "tag": ["Event Marker( CAL)?"],
}
_CLOCKS = ["Timestamp(Sync)? Unix CAL", r"Timestamp(Sync)?(?!\w*UNCAL)\w* CAL", "System .*CAL"]


def find(root: Entry) -> list[Entry]:
    """One export, or those of a folder, which are one subject each."""
    return find_text_files(root, _CLOCK)


def load(file: Entry, hints: Hints) -> Recording:
    frame, _ = read_frame(file, hints)
    frame = frame.set_axis(number_repeats(list(frame)), axis="columns")
    units = [header[: clock.start() + 1] for header in frame if (clock := _CLOCK.search(header))]
    units = list(dict.fromkeys(units)) or [""]
    owners = [max(units, key=lambda unit: header.startswith(unit) * len(unit)) for header in frame]
    hints = replace(hints, shared=hints.shared or len(units) > 1)
    parts = []
    for unit in units:
        own = frame.loc[:, [owner == unit for owner in owners]]
        headers = add_units([header.removeprefix(unit) for header in own])
        mapping = map_channels(headers, _CLOCKS)
        mapped = with_preset(hints, headers, mapping, list(zip(headers, own, strict=True)))
        parts.append(read_table(own.set_axis(headers, axis="columns"), file.path.stem, mapped))
    return join(parts, [None] * len(parts), file.path.stem, hints.zone)


def map_channels(headers: Sequence[str], clocks: Sequence[str]) -> dict[str, str]:
    """The mapping of Shimmer's headers. Any others are left to the rules for tables."""
    choices = {
        target: [pattern.replace(" ", "[ _]") for pattern in patterns]
        for target, patterns in {"time": clocks, **_CHANNELS}.items()
    }
    picked = pick(headers, choices)
    if "eda" not in picked.values() and any(re.match("GSR.(RAW|UNCAL)", each) for each in headers):
        warn("Shimmer's GSR is in raw counts, so it is left out. Export the calibrated data.")
    # Another column of a kind that Shimmer supplies was derived from it.
    roles = dict(zip(headers, (each.role for each in interpret(headers, {})), strict=True))
    return {
        header: target
        for header, target in picked.items()
        if target != IGNORE or _SHIMMERS.fullmatch(header) or roles[header] in picked.values()
    }


def add_units(headers: Sequence[str]) -> list[str]:
    """The headers, with the unit of a resistance that states none."""
    bare = re.compile(_RESISTANCE.replace(" ", "[ _]"))
    return [f"{header} [kOhm]" if bare.fullmatch(header) else header for header in headers]


READER = device_reader("a Shimmer export from Consensys", find, load)
