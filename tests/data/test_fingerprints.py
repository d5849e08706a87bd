"""Copies of a recording are recognised, and other people's recordings are not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxstress import InputError, Recording, Signal, Study, read_study, simulate
from jaxstress.data import copies
from jaxstress.data.copies import Ledger
from jaxstress.data.fingerprints import (
    Fingerprint,
    decode_marks,
    encode_marks,
    find_matches,
    take_fingerprint,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")


@cache
def people():
    return list(simulate(subjects=3, minutes=20))


def change(signals, edit):
    return {name: replace(each, values=edit(each.values)) for name, each in signals.items()}


def is_copy(original, other):
    keys = decode_marks(encode_marks(take_fingerprint(original).keys))
    return any(find_matches(keys, [take_fingerprint(other).marks]))


def refuse_copies(recordings):
    ledger = Ledger()
    list(ledger.watch(Study.of(recordings)))
    ledger.refuse_copies()


@settings(max_examples=30, deadline=None)
@given(st.floats(0, 0.5), st.integers(3, 6), st.sampled_from(["acc", "eda"]))
def test_a_rounded_half_of_one_sensor_is_found_and_nobody_else(start, decimals, kind):
    first, *others = (each.signals for each in people())
    part = change(
        {kind: first[f"wrist_{kind}"]},
        lambda v: v[int(start * len(v)) :][: len(v) // 2].round(decimals),
    )
    assert is_copy(first, part) and not any(is_copy(each, part) for each in others)


def test_a_regular_pulse_has_few_keys_but_is_found_when_trimmed():
    first, *others = (each.signals for each in people())
    part = change({"bvp": first["wrist_bvp"]}, lambda v: v[len(v) // 7 : -len(v) // 5].round(3))
    assert is_copy(first, part) and not any(is_copy(each, part) for each in others)


def test_a_slow_sensor_is_found_on_the_rows_of_a_fast_one():
    eda = people()[0].signals["wrist_eda"]
    assert is_copy({"eda": eda}, {"gsr": Signal("eda", eda.values.repeat(16, 0)[5:], 64)})


def test_intervals_are_found_without_their_first_beats():
    def hold(intervals_s):
        beats = np.searchsorted(np.cumsum(intervals_s), np.arange(0, 400, 1 / 16))
        return {"ibi": Signal("ibi", intervals_s[beats], 16)}

    intervals_s = np.random.default_rng(0).normal(0.8, 0.05, 600).round(3)
    assert is_copy(hold(intervals_s), hold(intervals_s[37:]))


def test_a_fingerprint_is_small_and_holds_no_level_or_scale():
    signals = people()[0].signals
    keys = take_fingerprint(signals).keys
    assert 0 < keys.nbytes <= 320
    scaled = change(signals, lambda v: 4 * v.astype(float) + 8)
    np.testing.assert_array_equal(take_fingerprint(scaled).keys, keys)


def test_the_marks_that_saved_models_hold_still_match():
    values = np.sin(np.arange(200.0) ** 2 * np.sqrt(np.arange(200.0)))
    marks = take_fingerprint({"eda": Signal("eda", values, 4)}).marks
    assert [*find_matches(decode_marks("uhOb7UGOG8laBJaKj5sqWg=="), [marks])] == [[0]]


@pytest.mark.parametrize("seconds", [15, 600])
def test_an_exact_copy_of_any_length_is_refused(seconds):
    eda = np.random.default_rng(0).uniform(1, 2, 4 * seconds)
    ann, bob = (Recording.from_arrays({"eda": eda}, 4, subject=n) for n in ("ann", "bob"))
    with pytest.raises(InputError, match=r"under subject ann .* and subject bob"):
        refuse_copies([ann, bob])
    refuse_copies([ann, replace(ann, name="again")])


@given(st.integers(0, 2**32))
def test_the_keys_that_match_are_all_those_within_twelve_bits(seed):
    rng = np.random.default_rng(seed)
    bits = rng.integers(0, 2, (2000, 128), np.uint8)
    counts = rng.choice([0, 11, 12, 12, 12, 13, 20], len(bits))
    flips = rng.permuted(np.arange(128) < counts[:, None], axis=1)
    keys, marks = (np.packbits(each, axis=1).view("<u8") for each in (bits, bits ^ flips))
    found = [*find_matches(keys, [marks[::-1], marks[:0]])]
    assert found == [np.flatnonzero(counts <= 12).tolist(), []]
    assert [*find_matches(keys[:0], [marks])] == [[]]


def test_a_copy_among_a_thousand_people_is_found_with_few_comparisons(monkeypatch):
    marks = np.random.default_rng(0).integers(0, 2**64, (1000, 100, 2), np.uint64)
    marks[999, 50] = marks[998, 3]
    prints = (Fingerprint(each, each[:20], each[:20]) for each in marks)
    monkeypatch.setattr(copies, "take_fingerprint", lambda _: next(prints))
    sizes, count_bits = [], np.bitwise_count
    monkeypatch.setattr(np, "bitwise_count", lambda a: sizes.append(len(a)) or count_bits(a))
    signals = {"eda": Signal("eda", np.ones(4), 4)}
    with pytest.raises(InputError, match=r"under subject 998 .* and subject 999"):
        refuse_copies(Recording(str(n), "visit", signals) for n in range(1000))
    assert 0 < sum(sizes) < 20 * marks[..., 0].size


def test_flat_flickering_regular_or_jointly_moved_sensors_are_no_copies():
    time_s = np.arange(19200) / 32
    carried = np.random.default_rng(99).normal(0, 0.3, (len(time_s), 3))

    def person(seed):
        noise = np.random.default_rng(seed).normal(size=len(time_s))
        signals = {
            "acc": Signal("acc", carried + 0.01 * noise[:, None], 32),
            "bvp": Signal("bvp", np.sin(7.5 * time_s) + 0.02 * noise, 32),
            "eda": Signal("eda", 0.001 * (noise > 2), 32),
            "temp": Signal("temp", np.full(2400, 21.0), 4),
            "resp": Signal("resp", np.full(2400, np.nan), 4),
        }
        return Recording(str(seed), "off", signals)

    refuse_copies(map(person, range(12)))


def test_no_two_people_of_real_studies_match(real_data):
    names = ("UBFC-Phys", "SocialAnxiety", "exam-stress")
    refuse_copies(each for name in names for each in read_study(real_data / name))
