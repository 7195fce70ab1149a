"""The keywords of an update: reading them, and making a signal's table with them."""

import warnings
from collections.abc import Mapping
from math import isclose
from typing import Any

from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from dmpc_koopman._arrays import check_unit, name_and_unit
from dmpc_koopman._common import first_fault, suggestion
from dmpc_koopman.control import forecast
from dmpc_koopman.problem import units
from dmpc_koopman.problem.schedule import Schedule
from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import terms_of
from dmpc_koopman.problem.terms.base import is_money
from dmpc_koopman.problem.terms.limits import SIDES, Tier
from dmpc_koopman.problem.toml_table import Table
from dmpc_koopman.problem.unit_parsing import Translator, naming

# Of one signal, as JSON values by key. A key within a table is dotted, as "peak.cost" is.
# "soft_min" and "soft_min.cost" have a value for each tier.
Changes = dict[str, Any]


def is_tiered(key: str) -> bool:
    return key.removesuffix(".cost") in SIDES


def check_keys(specs: Mapping[str, Any], name: str, changes: Mapping[str, Any]) -> None:
    if name not in specs:
        raise ValueError(f"unknown signal {name!r}; {suggestion(name, specs)}")
    allowed = specs[name].changeable()
    for key in changes:
        if key not in allowed and not (is_tiered(key) and isinstance(specs[name], Signal)):
            raise ValueError(f"{key} of {name} cannot be updated; {suggestion(key, allowed)}")


class Reader:
    """Turns the keywords for one signal into ``Changes``, in which a forecast has its form."""

    def __init__(self, problem: Problem, specs: Mapping[str, Any], name: str) -> None:
        check_keys(specs, name, {})
        self._specs, self._name, self._spec = specs, name, specs[name]
        self._translator = Translator(problem.control.sample_time, problem.currency)

    def __call__(self, keywords: Mapping[str, Any]) -> Changes:
        dotted: dict[str, Any] = {}
        with naming(self._name):
            for key, value in keywords.items():
                dotted |= self._dotted(key, value)
        check_keys(self._specs, self._name, dotted)
        with naming(self._name):
            return {key: self._plain(key, value) for key, value in dotted.items()}

    def _dotted(self, key: str, value: Any) -> dict[str, Any]:
        """A table may be given as in the study file, with the keys that stay."""
        present = getattr(self._spec, key, None)
        if key in SIDES and present:
            tiers = value if isinstance(value, list | tuple) else [value]
            if tiers and all(
                isinstance(t, Mapping) and t.keys() & {"limit", "cost"} for t in tiers
            ):
                return _by_part(key, tiers)
        is_table = isinstance(present, Table) and not isinstance(present, Schedule)
        if not (is_table and isinstance(value, Mapping)):
            return {key: value}
        keys = self._spec.changeable()
        own = {k: v for k, v in value.items() if f"{key}.{k}" in keys or not _says(present, k, v)}
        return {f"{key}.{k}": v for k, v in own.items()}

    def _plain(self, key: str, value: Any) -> Any:
        if is_tiered(key):
            side, _, part = key.partition(".")
            count = len(getattr(self._spec, side))
            listed = isinstance(value, list | tuple) and len(value) == count
            if not listed and count != 1:
                raise ValueError(
                    f"{side} has {count} tiers in the study; give one {part or 'limit'} for each"
                )
            return [self._plain(part or "limit", one) for one in (value if listed else [value])]
        if isinstance(value, Schedule):
            return value.model_dump(mode="json") | {"form": forecast.Form.STATED}
        if value is None or isinstance(value, dict | str):
            plain = self._translator.value(key, key, value, self._spec.unit)
            if isinstance(value, dict):
                return forecast.of_table(value, to_jsonable_python(plain))
            return plain
        if hasattr(value, "iloc"):
            self._check_label(key, value)
        if hasattr(value, "iloc") and list(value.index[:2]) in ([self._name], [key]):
            value = value.to_numpy()  # a single number, under its own name
        with naming(key):
            plain = forecast.of_values(value, self._translator.step)
        if key == "pinned" and isinstance(plain, dict) and len(plain["values"]) == 1:
            return plain["values"][0]  # such as the last row of a log
        if "." in key and isinstance(plain, dict):
            raise ValueError(f"{key}: should be one number")
        return plain

    def _check_label(self, key: str, values: Any) -> None:
        """The name of a Series or of a frame's one column must not contradict the signal.

        Nothing is converted, because pandas keeps a label when the user has converted the values.
        """
        name = self._name
        labels = [values.name] if values.ndim == 1 else list(values.columns)
        if len(labels) != 1 or not isinstance(label := labels[0], str) or label == name:
            return
        (short, unit), own = name_and_unit(label), self._specs[name].unit
        if short != name and (short in self._specs or label in self._specs):
            facts = f"{key} is labelled {label}, which is another signal; rename it if it is meant"
            if values.ndim > 1:
                raise ValueError(facts)
            warnings.warn(f"{name}: {facts}", stacklevel=2)  # a Series' name may be an accident
        if not is_money(key):
            check_unit(label, name, own, key)
        elif units.is_price(unit) and own:
            size = self._translator.value(key, key, f"1 {unit}", own)
            if not isclose(size, 1.0):
                raise ValueError(
                    f"{key} has {label}, but counts as the cost of one {own} for one step; "
                    f"drop the unit from its label, and multiply it by {size:g} if not yet done"
                )
        elif unit:
            text = f"{name}: {key} has {label}, but counts as the cost of one unit for one step"
            warnings.warn(text, stacklevel=2)


def changed(
    specs: dict[str, Any], changes: dict[str, Changes], name: str, plain: Changes
) -> tuple[dict[str, Any], dict[str, Changes]]:
    """Both with these changes, which are checked as a study file's tables are."""
    old = specs[name]
    fields = dict(old)
    for key, value in plain.items():
        table, _, part = key.partition(".")
        if is_tiered(key):
            fields[table] = _with_tiers(f"{table} of {name}", fields[table], part or "limit", value)
        else:
            fields[table] = {**dict(fields[table]), part: value} if part else value
    try:
        new = type(old).model_validate(fields)
    except ValidationError as error:
        raise ValueError(f"{name}: {first_fault(error)}") from None
    if isinstance(old, Signal) and _shape(new) != _shape(old):
        raise ValueError(
            f"an update can move the limits of {name}, but not add or remove one, nor a sell_price"
        )
    return specs | {name: new}, changes | {name: changes.get(name, {}) | plain}


def _with_tiers(title: str, tiers: Any, part: str, values: list[Any]) -> list[dict[str, Any]]:
    if len(tiers) != len(values):
        raise ValueError(f"{title} has {len(tiers)} tiers; give one {part} for each")
    tables = list(map(dict, tiers))
    for tier, value in zip(tables, values, strict=True):
        if part == "limit":
            tier["limit"] = value
        elif isinstance(tier["cost"], Schedule):  # it stays a parameter
            tier["cost"] = value if isinstance(value, dict) else {"times": [0], "values": [value]}
        elif value not in (None, tier["cost"]):
            raise ValueError(f"a cost in {title} can be updated only if the study has a schedule")
    return tables


def _by_part(side: str, tiers: Any) -> dict[str, Any]:
    for key in (key for tier in tiers for key in tier if key not in Tier.model_fields):
        raise ValueError(f"{side}: unknown key {key!r}; {suggestion(key, Tier.model_fields)}")
    if len({("limit" in tier, "cost" in tier) for tier in tiers}) > 1:
        raise ValueError(f"{side}: give limit, cost or both for every tier alike")
    keys = {"limit": side, "cost": f"{side}.cost"}
    return {key: [tier[part] for tier in tiers] for part, key in keys.items() if part in tiers[0]}


def _says(table: Any, key: str, value: Any) -> bool:
    """Whether the table has this value already."""
    try:
        return bool(type(table).model_validate({**dict(table), key: value}) == table)
    except ValidationError:
        return False


def _shape(spec: Signal) -> list[Any]:
    return [(type(term), list(term.quantities())) for term in terms_of("", spec)]
