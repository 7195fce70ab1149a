"""A heater behind a simulated PLC, with a clock that the tests move, for the live controller."""

import json
from contextlib import contextmanager
from datetime import datetime
from functools import cache

import numpy as np

import dmpc_koopman as dk
from dmpc_koopman._common import plain
from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.live.connections import connection
from dmpc_koopman.live.record import files
from dmpc_koopman.live.rehearsal.plc import Plc
from dmpc_koopman.live.service import cycles, running, study_now

STUDY = """
title = "Oven"
currency = "EUR"
control = {{ sample_time = {step}, horizon = 15 }}
inputs.Heat = {{ unit = "%", min = 0, max = 80.1, price = {price}, move_cost = 0.001 }}
inputs.Fan = {{ min = 0.1, max = 0.7, move_cost = 1 }}
outputs.Temp = {{ unit = "°C", max = 90, valid = [0, 200], soft_min = [{{limit = 45, cost = 1}}] }}
disturbances.Outside = {{}}

[live]
{connection}
model = "model.npz"
timezone = "Europe/Berlin"
request = "{p}request"
active = "{p}active"
heartbeat = "{p}heartbeat"
{more}

[live.tags]
Temp = {{ read = "{p}Temp", soft_min = "{p}Temp.soft_min" }}
Outside = {{ read = "{p}Outside" }}
Fan = {{ read = "{p}Fan", write = "{p}Fan.write", remote = "{p}Fan.remote" }}

[live.tags.Heat]
read = "{p}Heat"
write = "{p}Heat.write"
advice = "{p}Heat.advice"
min = "{p}Heat.min"
max = "{p}Heat.max"
"""
NOWHERE = 'connection = "python"\ndriver = "unused.py"'
LOCAL = {"Heat": {"output": "Temp", "setpoint": 47, "gain": 1, "integral_time": 5, "kind": "pid"}}


def study_text(connection=NOWHERE, p="", step=1, price=0.01, more=""):
    return STUDY.format(connection=connection, p=p, step=step, price=price, more=more)


@cache
def oven_model(step=1, gain=1.0):
    """At rest, Temp = Outside + 0.5 Heat − 10 Fan."""
    B = 0.2 * np.array([[0.5 * gain, -10, 1]])
    return dk.build_model(
        [[0.8]], B, C=[[1.0]], sample_time=step, inputs=["Heat", "Fan", "Outside"], outputs=["Temp"]
    )


class Oven:
    def __init__(self, noise=0.02):
        self.y, self.noise, self.gain = np.array([47.0]), np.array([noise]), 1.0

    def advance(self, u):
        self.y = 0.8 * self.y + 0.2 * (u @ [0.5 * self.gain, -10, 1])


class WatchedPlc(Plc):
    """Keeps every write, and refuses those that it is told to."""

    def __init__(self, study, noise=0.02):
        local = Baseline(inputs={**LOCAL, "Fan": {"value": 0.3}})
        super().__init__(study, Oven(noise), local, np.array([60, 0.3, 20]))
        self.writes, self.refusing, self.down, self.on_read = [], set(), False, lambda: None

    def read(self, addresses):
        if self.down:
            raise ConnectionError("cut")
        self.on_read()
        return super().read(addresses)

    def write(self, values):
        if self.down:
            raise ConnectionError("cut")
        self.writes += values.items()
        super().write({tag: value for tag, value in values.items() if tag not in self.refusing})
        return dict.fromkeys(self.refusing & values.keys(), "locked")

    def moves(self):
        """Those since the last call."""
        writes, self.writes = self.writes, []
        return [(tag, value) for tag, value in writes if tag.endswith(".write")]


class FakeClock:
    speed = 1

    def __init__(self, date="2025-06-02T08:00:00Z"):
        self.now, self.epoch = 0.0, datetime.fromisoformat(date).timestamp()

    def monotonic(self):
        return self.now

    def wall(self):
        return self.epoch + self.now

    def sleep(self, seconds):
        self.now += max(seconds, 1e-9)


class Rig:
    """``server`` has the PLC's ``scan`` and ``command``, if the PLC is behind one.

    It runs the program's own cycles, and keeps the page's latest snapshot.
    """

    def __init__(self, loop, plc, clock, server=None):
        self.loop, self.plc, self.clock, self.server = loop, plc, clock, server or plc
        self.page = {}
        self._cycles = cycles(loop, clock, lambda: False, self._publish)

    def _publish(self, snapshot):
        self.page = json.loads(json.dumps(plain(snapshot), allow_nan=False))

    def run(self, cycles=1, meanwhile=()):
        for _ in range(cycles):
            next(self._cycles)
            assert "the page cannot be drawn" not in self.alarms
            self.plc.tags.update(meanwhile)
            self.server.scan()
        return self

    def do(self, command, cycles=1):
        self.server.command(command)
        return self.run(cycles)

    def engage(self, cycles=1):
        self.do("release", 2).do("engage", cycles)
        assert self.loop.state.engaged, self.loop.state.reason
        return self

    @property
    def alarms(self):
        return " | ".join(note.text for note in self.loop.journal.alarms.values())

    @property
    def segments(self):
        return files.segments(self.loop.source.home / "record")


def written(folder, text=None, model=None):
    (folder / "study.toml").write_text(text or study_text(), encoding="utf-8")
    if model or not (folder / "model.npz").exists():
        (model or oven_model(dk.load_study(folder / "study.toml").control.sample_time)).save(
            folder / "model.npz"
        )
    return folder / "study.toml"


@contextmanager
def rig(folder, text=None, mode="control", plc=None, clock=None, server=None, model=None):
    clock = clock or FakeClock()
    source = study_now(written(folder, text, model), clock)
    plc = plc or WatchedPlc(source.study)
    link = connection(source.live, source.home) if server else plc
    with running(source, mode, clock, link) as loop:
        yield Rig(loop, plc, clock, server)
