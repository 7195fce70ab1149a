"""What an engineer knows of an output beforehand: the ``[known.OUTPUT]`` tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from math import inf, isnan
from numbers import Real
from typing import Any

from dmpc_koopman._common import suggestion
from dmpc_koopman.identify.preparation.dataset import Dataset

Range = tuple[float, float]

_SIGNS = {"positive": (0.0, inf), "negative": (-inf, 0.0)}


@dataclass(frozen=True, kw_only=True)
class Known:
    """Facts about one output, in physical units and seconds.

    Attributes:
        integrating: True for a level, False for an output that settles, None if it is not known.
        nonnegative: Whether the output cannot fall below zero.
        no_effect: The inputs that do not reach it.
        gain: The range of each input's gain. For an integrating output it is the slope per second.
        dead_time: The range of each input's dead time.
    """

    integrating: bool | None = None
    nonnegative: bool = False
    no_effect: Sequence[str] = ()
    gain: Mapping[str, Range] = field(default_factory=dict)
    dead_time: Mapping[str, Range] = field(default_factory=dict)

    @property
    def shapes_dynamics(self) -> bool:
        return bool(self.integrating or self.no_effect or self.gain or self.dead_time)


def check_known(known: Any, inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, Known]:
    """The facts of every output, from a table with an entry for some of them.

    >>> check_known({"T": {"gain": {"heat": "positive"}}}, ["heat"], ["T"])["T"].gain
    {'heat': (0.0, inf)}
    """
    tables = _table({} if known is None else known, "known", outputs)
    return {name: _facts(tables.get(name, {}), f"known.{name}", inputs) for name in outputs}


def check_against(known: Mapping[str, Known], data: Dataset) -> None:
    """Refuse facts that cannot be true of this record."""
    duration, scaler = max(map(len, data.logs)) * data.logs[0].sample_time, data.output_scaler
    for (output, facts), low, scale in zip(known.items(), scaler.low, scaler.scale, strict=True):
        if facts.nonnegative and low < -0.5 * scale:
            raise ValueError(f"known.{output}.nonnegative: {output} reads as low as {low:.4g}")
        for name, (shortest, _) in facts.dead_time.items():
            if shortest >= duration:
                raise ValueError(
                    f"known.{output}.dead_time.{name}: {shortest:g} s is longer than the logs"
                )


def _facts(table: Any, key: str, inputs: Sequence[str]) -> Known:
    facts = _table(table, key, [fact.name for fact in fields(Known)])
    for flag in facts.keys() & {"integrating", "nonnegative"}:
        if not isinstance(facts[flag], bool):
            raise ValueError(f"{key}.{flag} must be true or false, not {facts[flag]!r}")
    idle = facts.get("no_effect", ())
    idle = [idle] if isinstance(idle, str) else idle
    if not isinstance(idle, list | tuple) or not all(isinstance(name, str) for name in idle):
        raise ValueError(f"{key}.no_effect must list inputs, not {idle!r}")
    facts["no_effect"] = tuple(_table(dict.fromkeys(idle), f"{key}.no_effect", inputs))
    for fact, read in (("gain", _gain), ("dead_time", _dead_time)):
        values = _table(facts.get(fact, {}), f"{key}.{fact}", inputs)
        facts[fact] = {name: read(value, f"{key}.{fact}.{name}") for name, value in values.items()}
        for name in values.keys() & idle:
            raise ValueError(f"{key}: {name} is under both no_effect and {fact}; remove one")
    return Known(**facts)


def _table(table: Any, key: str, allowed: Sequence[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(
            f"{key} must be a table with keys from {', '.join(allowed)}, not {table!r}"
        )
    for name in table:
        if name not in allowed:
            raise ValueError(f"{key} cannot take {name!r}; {suggestion(str(name), allowed)}")
    return dict(table)


def _gain(value: Any, key: str) -> Range:
    if isinstance(value, str) and value in _SIGNS:
        return _SIGNS[value]
    return _range(value, key, '"positive", "negative", a number or [lowest, highest]')


def _dead_time(value: Any, key: str) -> Range:
    low, high = _range(value, key, "seconds or [shortest, longest]")
    if low < 0:
        raise ValueError(f"{key} cannot be negative, but is {value!r}")
    return low, high


def _range(value: Any, key: str, forms: str) -> Range:
    ends = list(value) if isinstance(value, list | tuple) else [value, value]
    numbers = all(isinstance(x, Real) and not isinstance(x, bool) and not isnan(x) for x in ends)
    if len(ends) != 2 or not numbers or ends[0] > ends[1] or ends[0] == inf or ends[1] == -inf:
        raise ValueError(f"{key} must be {forms}, not {value!r}")
    return float(ends[0]), float(ends[1])
