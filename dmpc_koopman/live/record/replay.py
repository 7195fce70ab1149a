"""Running a recorded stretch through the controller again."""

from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.record import files
from dmpc_koopman.models.model import load_model
from dmpc_koopman.problem.clock import between, in_zone
from dmpc_koopman.problem.specification import Problem

SAME = 1e-4  # of an input's standard deviation in training; solvers start from other guesses


class Replayed(NamedTuple):
    """``difference`` is the largest between a move and its replay, relative as ``SAME``."""

    segment: str
    moves: int
    difference: float
    first_different: datetime | None


def replay(segment: Path, study: Problem) -> Replayed:
    """With the recorded model, state, prices and limits. The study gives the weights and tuning."""
    start, *events = files.events(segment)
    origin = datetime.fromisoformat(start["origin"])
    origin = in_zone(origin, zone) if (zone := start.get("zone")) else origin
    controller = Controller(load_model(files.part(segment, "model.npz")), study.dated(origin))
    if (state := files.part(segment, "state.npz")).exists():
        controller.load_state(state)
    elif "accounts" in start:
        controller.mpc.accounts.set_state(start["accounts"])
    updates: dict[datetime, list[dict[str, Any]]] = defaultdict(list)
    for event in (event for event in events if event["event"] == "update"):
        updates[datetime.fromisoformat(event["time"])].append(event)
    model = controller.model
    sizes = model.input_scaler.scale[[model.inputs.index(name) for name in controller.inputs]]
    moves, largest, first = 0, 0.0, None
    for sample, planned, *_ in files.rows(segment, study):
        for update in updates.pop(sample.date, ()):
            controller.update(update["signal"], **update["changes"])
        (y, u, w), time = sample.arguments(controller), round(between(origin, sample.date), 6)
        if not planned:
            controller.observe(y, u, disturbances=w, time=time)
            continue
        again = controller.step(y, u, disturbances=w, time=time)
        difference = float(np.max(np.abs(again - [planned[n] for n in controller.inputs]) / sizes))
        moves, largest = moves + 1, max(largest, difference)
        first = first or (sample.date if difference > SAME else None)
    return Replayed(segment.name, moves, largest, first)
