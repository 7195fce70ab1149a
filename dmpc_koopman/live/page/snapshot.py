"""What the page shows of one cycle, as JSON values."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.cycle import Loop
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.qp.adapter.views import flat

_MOST_POINTS = 120  # of a prediction
_NEGLIGIBLE = 1e-4  # of the largest shadow price, for a standard deviation of each signal
_WHY = {
    "shadow": "It reads and plans, and writes nothing.",
    "advise": "It writes advice, and moves nothing.",
}
_LIMITS = {"soft_min": "soft min", "soft_max": "soft max", "logged": "logged range"}


def snapshot(loop: Loop, speed: float) -> dict[str, Any]:
    assert loop.row is not None
    study, state, controller = loop.source.study, loop.state, loop.planner.controller
    date, step = loop.row.sample.date, study.control.sample_time
    ahead = np.unique(np.linspace(0, study.control.horizon, _MOST_POINTS).round().astype(int))
    predicted = study.with_derived(_predictions(controller)) if loop.row.planned else {}
    read = study.with_derived(loop.row.sample.read)
    times, specs = loop.source.time(date) + step * ahead, controller.mpc.preview.specs
    ratios = dict(zip(controller.model.outputs, loop.planner.drift.ratios.tolist(), strict=True))
    signals = [
        {
            "name": name,
            "label": spec.label,
            "unit": spec.unit,
            "held": not study.lead(name),
            "value": read.get(name),
            "planned": loop.row.planned.get(name),
            "predicted": predicted[name][ahead] if predicted else [],
            "limits": dict(_limits(specs[name], times)),
            "drift": ratios.get(name),
        }
        for name, spec in {
            **study.outputs,
            **study.derived,
            **study.inputs,
            **study.disturbances,
        }.items()
    ]
    condition = "engaged" if state.engaged else "tripped" if state.tripped else "off"
    why = f"{state.reason[0].upper()}{state.reason[1:]}."
    if state.engaged and loop.following.stuck:
        why = " ".join(f"{name} does not follow its command." for name in loop.following.stuck)
    advice = "" if state.engaged or (state.armed and not state.tripped) else _next_step(state.armed)
    return {
        "title": study.title,
        "currency": study.currency,
        "time": date.timestamp(),
        "zone": str(loop.source.origin.tzinfo),
        "step": step,
        "speed": speed,
        "timeout": loop.source.live.timeout,
        "mode": loop.mode,
        "state": condition if loop.mode == "control" else loop.mode,
        "why": _WHY.get(loop.mode) or f"{why} {advice}".strip(),
        "linked": loop.link.is_open,
        "ahead": step * ahead,
        "signals": signals,
        "binding": list(_binding(controller, study)) if loop.row.outcome == "optimal" else [],
        "alarms": [[note.date.timestamp(), note.text] for note in loop.journal.alarms.values()],
        "events": [[note.date.timestamp(), note.text] for note in loop.journal.latest],
        "totals": asdict(loop.totals),
    }


def _next_step(armed: bool) -> str:
    return "To engage, turn the switch on." if armed else "To engage, turn the switch off and on."


def _predictions(controller: Controller) -> dict[str, Array]:
    """Each signal from now to the end of the horizon."""
    model, plan = controller.estimator.model, controller.mpc.plan
    assert plan is not None
    with np.errstate(all="ignore"):
        outputs = model.simulate(flat(controller.estimator.x0), plan[None])[1][0]
    values = np.hstack([np.vstack([plan, plan[-1:]]), outputs])
    return dict(zip([*model.inputs, *model.outputs], values.T, strict=True))


def _limits(spec: Any, times: Array) -> Iterator[tuple[str, Any]]:
    for key, limit in spec.stated().items() if isinstance(spec, Signal) else ():
        yield key, [limit] if isinstance(limit, float) else at(limit, times)


def _binding(controller: Controller, study: Problem) -> Iterator[dict[str, Any]]:
    """The limits that the plan runs against, with their shadow prices for an hour."""
    model, totals = controller.model, dict[tuple[str, str], float]()
    for (name, key), price in controller.mpc.shadow_prices().items():
        limit = _LIMITS.get(key.split()[0], key.split()[0])
        totals[name, limit] = totals.get((name, limit), 0) + price * 3600 / model.sample_time
    scales = np.append(model.input_scaler.scale, model.output_scaler.scale)
    sizes = study.with_derived_sizes(
        dict(zip([*model.inputs, *model.outputs], scales, strict=True))
    )
    stakes = {key: price * sizes[key[0]] for key, price in totals.items()}
    for name, limit in sorted(stakes, key=lambda key: -stakes[key]):
        if stakes[name, limit] > max(_NEGLIGIBLE * max(stakes.values()), 1e-9):
            yield {"signal": name, "limit": limit, "price": totals[name, limit]}
