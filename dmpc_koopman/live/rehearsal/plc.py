"""A PLC with local control and a watchdog, on a simulated plant. It is a ``Connection`` too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dmpc_koopman._common import Array, suggestion
from dmpc_koopman.control.conventional.regulator import Regulator
from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.simulation.plant import Simulation

WATCHDOG = 4  # scans without a heartbeat, after which local control takes over
_RENEWAL = 1000  # steps for which local control looks up its schedules at once


def live_table(study: Problem, prefix: str = "") -> dict[str, Any]:
    """The tags of this PLC, as a ``[live]`` table names them."""
    tags = {name: {"read": prefix + name} for name in study.named}
    for name in study.inputs:
        tags[name] |= {key: f"{prefix}{name}.{key}" for key in ("write", "remote", "advice")}
    for name, key, _ in _entries(study):
        tags.setdefault(name, {})[key] = f"{prefix}{name}.{key}"
    return {"tags": tags, **{key: prefix + key for key in ("request", "active", "heartbeat")}}


class Plc:
    """It obeys the controller while ``request`` and ``active`` hold and the heartbeat goes on.

    Attributes:
        tags: Their values, by name.
        bad, frozen: Sensors whose quality is bad, and ones that repeat their last value.
        stuck: Inputs that no longer move.
        disturbances: What they really do, on the study's clock.
    """

    def __init__(
        self, study: Problem, simulation: Simulation, local: Baseline, u: Array, seed: int = 0
    ) -> None:
        """``u`` holds the inputs at the start, and then the disturbances."""
        self.study, self.simulation, self._baseline = study, simulation, local
        self.tags: dict[str, float] = dict(zip(study.model_inputs, u.tolist(), strict=True))
        self.tags |= {"request": False, "active": False, "heartbeat": 0}
        for name in study.inputs:
            self.tags |= {f"{name}.{key}": self.tags[name] for key in ("write", "advice")}
            self.tags[f"{name}.remote"] = True
        self.tags |= {f"{name}.{key}": value for name, key, value in _entries(study)}
        self.bad: set[str] = set()
        self.frozen: set[str] = set()
        self.stuck: set[str] = set()
        self.disturbances = {
            n: s.forecast for n, s in study.disturbances.items() if s.forecast is not None
        }
        self._random, self._local = np.random.default_rng(seed), iter(list[Regulator]())
        self._scans = self._silence = 0
        self._last_beat = 0.0
        self._measure()

    @property
    def time(self) -> float:
        return self._scans * self.study.control.sample_time

    def scan(self) -> None:
        """Choose the inputs, and let one step pass."""
        tags, inputs = self.tags, list(self.study.inputs)
        self._silence = 0 if tags["heartbeat"] != self._last_beat else self._silence + 1
        self._last_beat = tags["heartbeat"]
        if self._silence >= WATCHDOG:
            tags["active"] = False
        if tags["active"] and tags["request"]:
            wanted, self._local = [tags[f"{name}.write"] for name in inputs], iter(())
        else:
            wanted = self._local_move(np.array([tags[name] for name in inputs])).tolist()
        for name, value in zip(inputs, wanted, strict=True):
            if not tags[f"{name}.remote"]:  # so that no old command acts when it comes back
                tags[f"{name}.write"] = tags[name]
            elif name not in self.stuck:
                tags[name] = float(np.clip(value, *self.study.inputs[name].widest))
        self.simulation.advance(np.array([tags[name] for name in self.study.model_inputs]))
        self._scans += 1
        self._measure()

    def command(self, line: str) -> None:
        """Do what is typed in a rehearsal, or raise a ``ValueError`` that says why not."""
        verb, _, name = " ".join(line.split()).partition(" ")
        if name and verb in ("engage", "release", "mend", "cut"):
            raise ValueError(f"{verb} takes nothing after it")
        if verb in ("engage", "release"):
            self.tags["request"] = verb == "engage"
        elif verb in ("break", "freeze"):
            sensor = _known(name, self.study.outputs, f"{verb} needs an output")
            (self.bad if verb == "break" else self.frozen).add(sensor)
        elif verb == "stick":
            self._stick(name)
        elif verb == "manual":
            self.tags[f"{_known(name, self.study.inputs, 'manual needs an input')}.remote"] = False
        elif verb == "set":
            self._set(name)
        elif verb == "mend":
            self.bad, self.frozen, self.stuck = set(), set(), set()
            self.tags |= {f"{name}.remote": True for name in self.study.inputs}
        else:
            raise ValueError(f"{verb!r} is no command; type help")

    def open(self) -> None:
        pass

    def read(self, addresses: Sequence[str]) -> list[Reading]:
        return [
            Reading(self.tags[name], "its quality is bad" * (name in self.bad))
            for name in addresses
        ]

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        self.tags |= values
        return {}

    def close(self) -> None:
        pass

    def _stick(self, words: str) -> None:
        """An input's name, and perhaps the value at which it jams."""
        name, _, value = words.rpartition(" ")
        if words in self.study.inputs or not name:
            name, value = words, ""
        spec = self.study.inputs[_known(name, self.study.inputs, "stick needs an input")]
        if value:
            (low, high), number = spec.widest, _number(value, f"stick {name} 1")
            if not (low <= number <= high and np.isfinite(number)):
                raise ValueError(f"{name} can only be from {low:g} to {high:g}")
            self.tags[name] = number
        self.stuck.add(name)

    def _set(self, words: str) -> None:
        """A tag's name and its new value."""
        tag, _, value = words.rpartition(" ")
        if words in self.tags or not tag:
            tag, value = words, ""
        kind = type(self.tags[_known(tag, self.tags, "set needs a tag")])
        number = _number(value, f"set {tag} 1")
        if tag in self.study.inputs and self.tags[f"{tag}.remote"] and tag not in self.stuck:
            raise ValueError(f"{tag} is in remote, so it would be moved back; type manual {tag}")
        if tag in self.disturbances or (tag in self.study.outputs and tag not in self.frozen):
            remedy = f"; type freeze {tag} first" if tag in self.study.outputs else ""
            raise ValueError(f"{tag} comes from the simulation, which would overwrite it{remedy}")
        if tag.removesuffix(".write") in self.study.model_inputs and not np.isfinite(number):
            raise ValueError(f"{tag} acts on the plant, and must be finite")
        if kind is not float and number not in range(2 if kind is bool else 2**16):
            raise ValueError(f"{tag} takes {'0 or 1' if kind is bool else 'a count up to 65535'}")
        self.tags[tag] = kind(number)

    def _measure(self) -> None:
        simulation = self.simulation
        y = simulation.y + simulation.noise * self._random.standard_normal(len(simulation.y))
        measured = zip(self.study.outputs, y.tolist(), strict=True)
        self.tags |= {name: value for name, value in measured if name not in self.frozen}
        self.tags |= {name: float(at(real, self.time)) for name, real in self.disturbances.items()}

    def _local_move(self, u: Array) -> Array:
        """A new regulator starts from the present inputs, so it takes over without a bump."""
        if (regulator := next(self._local, None)) is None:
            regulator = Regulator([self._baseline], self.study, _RENEWAL, self.time)
            self._local = iter([regulator] * (_RENEWAL - 1))
        y = [np.nan if name in self.bad else self.tags[name] for name in self.study.outputs]
        return regulator.step(
            np.array(y), u, np.array([self.tags[n] for n in self.study.disturbances])
        )


def _entries(study: Problem) -> Iterator[tuple[str, str, float]]:
    """The limits and setpoints that are plain numbers, for operators to change."""
    for name, spec in study.signals.items():
        for key, value in spec.stated().items():
            if isinstance(value, float):
                yield name, key, value


def _known(name: str, names: Mapping[str, Any], need: str) -> str:
    if name not in names:
        but = f", and {name!r} is none" if name else ""
        raise ValueError(f"{need}{but}; {suggestion(name, names)}")
    return name


def _number(text: str, example: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"it needs a number at its end, as in: {example}") from None
    if np.finfo(np.float32).max < abs(number) < np.inf:
        raise ValueError(f"{number:g} is too large for a tag")
    return number
