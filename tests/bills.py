"""A battery and a pump with steps of an hour, for tests of bills."""

import numpy as np

import dmpc_koopman as dk

HOUR = 3600


def hourly(values, **more):
    return {"times": [HOUR * k for k in range(len(values))], "values": list(values), **more}


def battery_model(load=True):
    B, inputs = [[1, -1, 0][: 2 + load]], ["charge", "discharge", "load"][: 2 + load]
    return dk.build_model([[1]], B, C=[[1]], sample_time=HOUR, inputs=inputs, outputs=["stored"])


def battery_study(loads, size=3, horizon=None, control=(), **grid):
    power = {"min": 0, "max": 10, "unit": "kW", "price": 1e-6}  # so that it never does both
    return dk.Study(
        inputs={"charge": power, "discharge": power},
        outputs={"stored": {"min": 0, "max": size, "unit": "kWh"}},
        disturbances={"load": {"forecast": hourly([*loads, 0]), "unit": "kW"}},
        derived={"grid": {"sum": {"charge": 1, "discharge": -1, "load": 1}, **grid}},
        control={"sample_time": HOUR, "horizon": horizon or len(loads), **dict(control)},
    )


def run_battery(controller, loads, stored=0.0, u=(0, 0), times=None):
    """The grid's import at each step."""
    grid = []
    for k, load in enumerate(loads):
        u = controller.step([stored], u, disturbances=[load], time=times and times[k])
        stored += u[0] - u[1]
        grid.append(u[0] - u[1] + load)
    return np.array(grid)


def pump_controller(horizon=24, output=(), more=(), solver=None, step=HOUR, **pump):
    model = dk.build_model(
        [[0.5]], [[0.5]], C=[[1]], sample_time=step, inputs=["pump"], outputs=["flow"]
    )
    study = dk.Study(
        inputs={"pump": {"min": 0, "max": 2, "unit": "kW", **pump}},
        outputs={"flow": dict(output)},
        control={"sample_time": step, "horizon": horizon},
        **dict(more),
    )
    return dk.Controller(model, study, solver=solver)


def run_pump(controller, steps, times=None, state=(0.0, 0.0)):
    """The pump's power and the flow after each step. Every step must be optimal."""
    (u, y), rows = state, []
    for k in range(steps):
        (u,) = controller.step([y], [u], time=times and times[k])
        assert controller.status.ok, (k, controller.status)
        y = 0.5 * y + 0.5 * u
        rows.append((u, y))
    return np.transpose(rows)
