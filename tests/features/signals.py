"""Signals whose features are known, and a short way to extract them."""

import numpy as np
import pandas as pd

from jaxstress.data.recording import Recording, Signal
from jaxstress.features.extract import cut_chunks, extract, make_extractor
from jaxstress.features.sets import Streamed
from jaxstress.settings.flat import InputSettings, feature_set


def times_s(duration_s, rate_hz):
    return np.arange(round(duration_s * rate_hz)) / rate_hz


def beat_times_s(duration_s, mean_s=0.8, swing_s=0.0, swing_hz=0.1):
    beats_s = [0.4]
    while beats_s[-1] < duration_s:
        beats_s.append(beats_s[-1] + mean_s + swing_s * np.sin(2 * np.pi * swing_hz * beats_s[-1]))
    return np.array(beats_s[:-1])


def pulse_wave(beats_s, duration_s, rate_hz=64):
    """A systolic and a smaller dicrotic wave for each beat, on an offset."""
    since_s = times_s(duration_s, rate_hz)[:, None] - beats_s
    waves = np.exp(-((since_s / 0.13) ** 2)) + 0.35 * np.exp(-(((since_s - 0.28) / 0.14) ** 2))
    return 500 + 40 * waves.sum(1)


def conductance(onsets_s, amplitudes_us, duration_s, rate_hz=4):
    """Responses that rise for about 2 s from a level of 2 µS."""
    since_s = np.maximum(times_s(duration_s, rate_hz)[:, None] - onsets_s, 0)
    shapes = (1 - np.exp(-since_s / 0.7)) ** 2 * np.exp(-since_s / 3)
    return 2 + (shapes / shapes.max(0)) @ amplitudes_us


def recording(**signals):
    return Recording("S1", "test", signals)


def windowed(kind, name, **options):
    return make_extractor(feature_set(InputSettings(features=name, **options)), kind)


def windows_of(extractor, signal, present):
    """The rows of a windowed set, for a sensor that is `present` where the test says."""
    return extractor.step(extractor.init(), cut_chunks(signal, len(present)), present)[1]


def features(kind, values, rate_hz, look_back_s=60):
    """A table of the features by name, and the sensor that it came from."""
    sensor = extract(
        recording(only=Signal(kind, values, rate_hz)), Streamed(look_back=look_back_s)
    )["only"]
    return pd.DataFrame(sensor.values, columns=[each.name for each in sensor.features]), sensor
