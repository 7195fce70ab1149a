"""Typed quantities in the ``[scenario]`` and ``[baselines]`` tables, as plain numbers."""

from typing import Any

from dmpc_koopman.problem.specification import unit_of
from dmpc_koopman.problem.unit_parsing import Translator, naming
from dmpc_koopman.problem.units import steps

_BY_SIGNAL = {  # with the key that each value is converted like
    "initial_outputs": "value",
    "initial_inputs": "value",
    "disturbances": "value",
    "noise": "size",
}
_MOST_LOOPS = 5  # in a cascade
_PERIODS = {"faults": "input", "dropouts": "output", "upsets": "signal"}


def with_plain_scenario(tables: dict[str, Any], translator: Translator) -> dict[str, Any]:
    """Whatever has the wrong shape is passed on, for validation to name."""

    def counted(path: str, table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
        for key in table.keys() & keys:
            with naming(f"{path}.{key}"):
                table = table | {key: steps(table[key], translator.step)}
        return table

    def period(path: str, table: Any, signal: str) -> Any:
        if not isinstance(table, dict):
            return table
        plain = translator.table(path, table, unit_of(tables, table.get(signal)))
        return counted(path, plain, ("start", "stop"))

    def loop(path: str, table: Any, moved: Any) -> Any:
        if not isinstance(table, dict):
            return table
        if path.count(".outer") >= _MOST_LOOPS:
            raise ValueError(f"{path.partition('.outer')[0]}: at most {_MOST_LOOPS} loops can nest")
        read, plain = table.get("output"), {}
        for key, value in table.items():
            unit = unit_of(tables, read if key in ("setpoint", "band") else moved)
            where = f"{path}.{key}"
            if key == "outer":
                plain[key] = loop(where, value, read)
            elif key == "gain":
                plain[key] = translator.gain(where, value, unit, unit_of(tables, read))
            else:
                plain[key] = translator.value(where, key, value, unit)
        return plain

    if isinstance(scenario := tables.get("scenario"), dict):
        scenario = tables["scenario"] = counted(
            "scenario", dict(scenario), ("steps", "fault_shift")
        )
        for key, like in _BY_SIGNAL.items():
            if isinstance(values := scenario.get(key), dict):
                scenario[key] = {
                    name: translator.value(f"scenario.{key}.{name}", like, v, unit_of(tables, name))
                    for name, v in values.items()
                }
        for key, signal in _PERIODS.items():
            if isinstance(periods := scenario.get(key), list | tuple):
                scenario[key] = [
                    period(f"scenario.{key}[{i}]", p, signal) for i, p in enumerate(periods)
                ]
    if isinstance(baselines := tables.get("baselines"), dict):
        tables["baselines"] = baselines = dict(baselines)
        for name, table in baselines.items():
            if isinstance(table, dict) and isinstance(loops := table.get("inputs"), dict):
                path = f"baselines.{name}.inputs"
                baselines[name] = table | {
                    "inputs": {u: loop(f"{path}.{u}", t, u) for u, t in loops.items()}
                }
    return tables
