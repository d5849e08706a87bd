"""Fingerprints that recognise a copy of a recording, though it is rounded, cut or lacks sensors.

A signal is cut into blocks of 16 s, and a mark stands for the 24 s around each one's steepest
change. Its 128 bits are the signs of fixed random projections of the signal's bends there (Charikar
2002), so a rounded copy differs in few of them. It holds no level, scale or time, and gives no
sample back. Saved models hold marks, so the way that they are made must never change.

A short or very regular signal has few keys, so a part of that alone can be missed.
"""

import base64
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64
from scipy.sparse import csc_array

from jaxstress.data.recording import Signal
from jaxstress.data.sensors import Column

Marks = UInt64[np.ndarray, "_mark 2"]
Windows = Float[np.ndarray, "block _point"]

NO_MARKS = np.zeros((0, 2), "<u8")
MOST_KEYS = 20
# Marks of unrelated signals differ in half of their bits.
MOST_DIFFERING_BITS = 12
# Two marks that match differ by one bit at most in one of these parts.
_PARTS, _PART_BITS = 7, 18
_BLOCK_POINTS, _BENDS, _LEAST_LEVELS, _TRIES = 64, 96, 32, 16
_RANDOM_BYTES = np.frombuffer(hashlib.shake_128(b"jaxstress").digest(16 * _BENDS), np.uint8)
_PROJECTIONS = np.unpackbits(_RANDOM_BYTES).reshape(_BENDS, 128) - np.float32(0.5)


class Fingerprint(NamedTuple):
    """All of a recording's `marks`, and the few `keys` among them by which a copy is sought.

    `personal` lacks the keys of movement, which two bands share if they lie in one box.
    """

    marks: Marks
    keys: Marks
    personal: Marks


@np.errstate(all="ignore")
def take_fingerprint(signals: Mapping[str, Signal]) -> Fingerprint:
    """Mark each sensor's first channel. The keys are spread over the sensors and the time.

    A recording that is too short or too regular for any has digests of whole signals as its keys.
    """
    digests, marks, bodily, moving = [NO_MARKS], [NO_MARKS], [NO_MARKS], [NO_MARKS]
    for signal in signals.values():
        samples, stride = _choose_samples(signal)
        windows, stands_out = _cut_windows(samples, stride)
        bends = _measure_bends(windows)
        marks.append(np.packbits(bends @ _PROJECTIONS > 0, axis=1).view("<u8"))
        digests.append(_digest(samples))
        chosen = _choose_keys(windows, bends, stands_out, max(MOST_KEYS // len(signals), 1))
        (moving if signal.kind == "acc" else bodily).append(marks[-1][chosen])
    personal = np.concatenate(bodily if any(map(len, bodily)) else digests)
    keys = np.concatenate([personal, *moving])[:MOST_KEYS]
    return Fingerprint(np.concatenate([*marks, *digests]), keys, personal)


def find_matches(keys: Marks, among: Iterable[Marks]) -> Iterator[list[int]]:
    """For each set of marks, the places of the `keys` that are of the same samples as one of them.

    A key is listed under each of its parts, also with any one bit flipped (multi-index hashing).
    So a mark meets every key that it matches, and only one in 2,000 of the others.
    """
    flips = np.array([0, *(1 << bit for bit in range(_PART_BITS))], np.int32)
    parts, count = (_split_marks(keys)[..., None] ^ flips).ravel(), _PARTS * len(flips)
    columns = np.ones(len(parts), bool), parts, count * np.arange(len(keys) + 1, dtype=np.int32)
    keys_by_part = csc_array(columns, (_PARTS << _PART_BITS, len(keys))).tocsr()
    for marks in among:
        met = keys_by_part[_split_marks(marks).ravel()]
        own = marks.repeat(np.diff(met.indptr[::_PARTS]), axis=0)
        first, second = np.bitwise_count(own ^ keys.take(met.indices, 0)).T
        yield np.unique(met.indices[first + second <= MOST_DIFFERING_BITS]).tolist()


def encode_marks(marks: Marks) -> str:
    """The marks as text, in an order that says nothing of whose they are."""
    return base64.b64encode(np.unique(marks, axis=0).tobytes()).decode()


def decode_marks(text: str) -> Marks:
    """The reverse of `encode_marks`."""
    return np.frombuffer(base64.b64decode(text), "<u8").reshape(-1, 2)


def _split_marks(marks: Marks) -> Int[np.ndarray, "mark part"]:
    """Each mark's parts as numbers, with a range of its own for each part."""
    low, high = marks.T
    parts = [half >> shift for half in (low, high) for shift in (0, 18, 36)]
    parts.append(low >> 54 | high >> 54 << 10)
    numbers = np.stack(parts, axis=1) % (1 << _PART_BITS)
    return numbers.astype(np.int32) + (np.arange(_PARTS, dtype=np.int32) << _PART_BITS)


def _choose_samples(signal: Signal) -> tuple[Column, int]:
    """The samples to mark, and how many lie between two points of a window."""
    samples = signal.values[:, 0]
    if signal.kind == "ibi":  # A point per beat, as a trimmed copy is held on another grid.
        return samples[abs(np.diff(samples, prepend=0)) > 0], 1
    # Thermometers give a new value once a second, so their windows are four times as long.
    return samples, max(round(signal.rate_hz / (1 if signal.kind == "temp" else 4)), 1)


def _cut_windows(samples: Column, stride: int) -> tuple[Windows, Bool[np.ndarray, " block"]]:
    """The points around each block's steepest change, and whether that beats both neighbours'.

    If it does, it is its block's steepest wherever the blocks begin, as in a trimmed copy.
    """
    reach, width = (_BENDS // 2) * stride, _BLOCK_POINTS * stride
    if (count := len(samples) - 2 * reach - stride) <= 0:
        return np.zeros((0, _BENDS + 2)), np.zeros(0, bool)
    changes = np.zeros(-(-count // width) * width, np.float32)
    np.subtract(samples[reach + stride :][:count], samples[reach:][:count], out=changes[:count])
    np.fmax(np.abs(changes, out=changes), 0, out=changes)
    starts = changes.reshape(-1, width).argmax(1) + np.arange(0, count, width)
    heights = np.pad(changes[starts], 1)
    stands_out = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    return samples[starts[:, None] + stride * np.arange(_BENDS + 2)], stands_out


def _measure_bends(windows: Windows) -> Windows:
    """Second differences, clipped at their mean size so that no jolt outweighs the rest."""
    bends = np.diff(windows, 2).astype(np.float32)
    bends[~np.isfinite(bends)] = 0
    limit = abs(bends).mean(1, keepdims=True)
    return bends.clip(-limit, limit)


def _are_distinctive(windows: Windows, bends: Windows) -> Bool[np.ndarray, " block"]:
    """Mark the windows that are neither mostly flat nor repetitive, as two people's can both be."""
    changing = (abs(np.diff(windows)) > 0).mean(1)
    lagged = np.fft.irfft(abs(np.fft.rfft(bends, 2 * _BENDS)) ** 2)[:, :_BENDS]
    energy, echo = lagged[:, 0], abs(lagged[:, 2:]).max(1)
    is_busy = energy > _BENDS / 3 * abs(bends).max(1) ** 2
    return (changing > 0.45) & is_busy & (echo < 0.4 * energy)


def _choose_keys(
    windows: Windows, bends: Windows, stands_out: Bool[np.ndarray, " block"], count: int
) -> list[int]:
    """A distinctive block from each of `count` equal parts. Large bends lose least to rounding."""
    ranked = np.lexsort([abs(bends).max(1), stands_out])[::-1]
    tried = [ranked[ranked * count // len(ranked) == part][:_TRIES] for part in range(count)]
    return [
        n for own in tried for n in own[_are_distinctive(windows[own], bends[own])][:1].tolist()
    ]


def _digest(samples: Column) -> Marks:
    """The mark of a whole signal. A nearly flat one, as from a loose sensor, has none."""
    spread = np.nan_to_num(samples[:: len(samples) // 4096 + 1].astype("<f4"))
    if len(np.unique(spread)) < _LEAST_LEVELS:
        return NO_MARKS
    return np.frombuffer(hashlib.shake_128(spread.tobytes()).digest(16), "<u8")[None]
