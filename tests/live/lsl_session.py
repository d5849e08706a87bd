"""Plays devices to `jaxstress stream --lsl`. Run only in a network namespace of its own."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np


def main(folder, outer_namespace):
    assert str(Path("/proc/self/ns/net").readlink()) != outer_namespace
    import pylsl

    values, clock_s = np.load(f"{folder}/values.npz"), pylsl.local_clock()
    command = [sys.executable, "-m", "jaxstress", "stream", f"{folder}/model", "--lsl", "--lag=30"]
    stream = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    lines, messages = [], []
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"Stuck after {lines} and {messages}"))
    signal.alarm(120)

    def outlet(name, kind, rate_hz=4, unit=""):
        info = pylsl.StreamInfo(name, kind, 1, rate_hz, "double64", name)
        info.desc().append_child("channels").append_child("channel").append_child_value(
            "unit", unit
        )
        return pylsl.StreamOutlet(info)

    def wait_for(text):
        while not any(text in each for each in messages):
            messages.append(stream.stderr.readline())
            assert messages[-1], messages

    def send(to, name, start_s, end_s):
        for time_s, value in values[name]:
            if start_s <= time_s < end_s and np.isfinite(value):
                to.push_sample([value], clock_s + time_s)

    def read_until(count):
        lines.extend(stream.stdout.readline() for _ in range(count - len(lines)))

    try:
        eda, _markers = outlet("Band", "GSR"), outlet("Cues", "Markers", 0)
        wait_for("'Band' feeds wrist_eda")
        send(eda, "eda", 0, 36)
        read_until(6)
        temp, _other = outlet("Patch", "Temperature", unit="fahrenheit"), outlet("Other", "EDA")
        wait_for("'Patch' feeds wrist_temp")
        wait_for("'Other' is ignored")
        send(temp, "temp", 36, 60)
        send(eda, "eda", 36, 60)
        read_until(10)
        del temp
        wait_for("Lost stream 'Patch'")
        temp = outlet("Patch", "Temperature", unit="fahrenheit")
        messages.remove(next(each for each in messages if "'Patch' feeds" in each))
        wait_for("'Patch' feeds wrist_temp")
        send(temp, "temp", 72, 90)
        send(eda, "eda", 60, 90)
        read_until(15)
        # The last slice lacks a sensor, and closes only once the silence has outlasted the lag.
        send(eda, "eda", 90, 125.5)
        read_until(16)
        stream.send_signal(signal.SIGINT)
        messages.append(stream.communicate(timeout=30)[1])
    finally:
        stream.kill()
    print(json.dumps({"lines": lines, "messages": "".join(messages), "status": stream.returncode}))


if __name__ == "__main__":
    main(*sys.argv[1:])
