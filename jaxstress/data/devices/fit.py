"""The beat intervals in a Garmin FIT activity, through the optional package fitdecode.

The watch must have logged HRV. Times are in UTC, and each lap's start is a tag. A file may have 20
MB.

It has been tested on generated files only.
"""

import io
from datetime import UTC, datetime

import numpy as np

from jaxstress.data.columns import clock
from jaxstress.data.columns.channels import Hints
from jaxstress.data.devices.named_channels import Channel, Contents, Run, read_contents
from jaxstress.data.formats.files import MEGABYTE, Entry, parsing
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Tag
from jaxstress.errors import InputError, import_optional

MAX_FIT_BYTES = 20 * MEGABYTE
_EPOCH_S = 631_065_600  # 1989-12-31 UTC
# A smaller time counts the seconds since the device was switched on.
_FIRST_DATE_S = 0x10000000
# Written as time passes, unlike the summaries of laps and sessions.
_TIMED = ("record", "event")


def load(file: Entry, hints: Hints) -> Recording:
    """An activity's beat intervals. They have no times, so other messages show the pauses."""
    fitdecode = import_optional("fitdecode", "formats", "reading it needs the package")
    content = io.BytesIO(file.read_bytes(MAX_FIT_BYTES))
    stamps_s, laps_s, beats = [], [], []
    with parsing("FIT file"), fitdecode.FitReader(content, check_crc=True) as frames:
        for message in (each for each in frames if isinstance(each, fitdecode.FitDataMessage)):
            raw = {field.name: field.raw_value for field in message.fields}
            if message.name in _TIMED and raw.get("timestamp"):
                stamps_s.append(float(raw["timestamp"]))
            elif message.name == "lap" and (time := raw.get("start_time") or raw.get("timestamp")):
                laps_s.append(float(time))
            elif message.name == "hrv":
                latest = max(len(stamps_s) - 1, 0)
                beats += [(latest, ms / 1000) for ms in np.atleast_1d(raw.get("time") or 0) if ms]
    if not beats:
        raise InputError(
            "holds no beat intervals, and a heart-rate series cannot stand in for them. Record "
            "with a chest strap, and switch on Log HRV in the watch."
        )
    latest_stamps, intervals_s = map(np.array, zip(*beats, strict=True))
    times_s = np.array(stamps_s or laps_s[:1] or [0.0])
    beats_s = clock.chain_beats(times_s[latest_stamps] - times_s[0], intervals_s)
    held = clock.hold_intervals(beats_s, intervals_s[:, None])
    run = Run(held[:, 0], clock.INTERVAL_RATE_HZ, times_s[0])
    started = datetime.fromtimestamp(_EPOCH_S, UTC) if times_s[0] >= _FIRST_DATE_S else None
    tags = [Tag(time_s, f"lap {number}") for number, time_s in enumerate(sorted(laps_s), start=1)]
    contents = Contents([Channel("ibi", "s", [run])], started, tags)
    return read_contents(contents, file.path.stem, file.path.stem, hints)


READER = device_reader("a Garmin FIT file", lambda root: root.find_files(".fit"), load)
