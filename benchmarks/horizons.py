"""Long horizons with a moving tariff, against PIQP's multistage solver; a battery LP; and set-up.

All data is simulated. Each route gets the same states, and they take turns at every step.
"""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

import dmpc_koopman as dk
from benchmarks.common import STUDIES, changed, paper_sized_model, table, verdict
from benchmarks.multistage import Multistage
from benchmarks.routes import set_up
from benchmarks.speed import record, resized
from dmpc_koopman._dompc import do_mpc

# For each horizon: the steps, and the least lead over the peer at the median.
HORIZONS = {60: (300, 5), 288: (200, 5), 600: (30, 2), 1440: (15, 1)}
BATTERY_HORIZON, BATTERY_STEPS = 288, 100


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = perf_counter()
    return call(), perf_counter() - start


def with_tariff(study: dk.Study) -> dk.Study:
    """The heater's price swings by half, with a period of 144 steps."""
    heater, steps = study.inputs["u3"], np.arange(144)
    step = study.control.sample_time
    values = heater.price * (1 + 0.5 * np.sin(2 * np.pi * steps / len(steps)))
    price = dk.Schedule(times=step * steps, values=values, period=step * len(steps))
    return changed(study, "", inputs={**study.inputs, "u3": changed(heater, "", price=price)})


def against_peer(model: dk.Model, study: dk.Study, horizon: int) -> list[object]:
    (steps, lead), study = HORIZONS[horizon], changed(study, "control", horizon=horizon)
    augmented = dk.OffsetFreeModel(model, study)
    ours, peer = set_up("daqp", augmented, study), Multistage(augmented, study)
    seconds, difference = [], 0.0
    for k, (x, u_prev, _) in enumerate(record(model, study, steps)):
        calls = ours(x, u_prev), partial(peer, x, u_prev, k * study.control.sample_time)
        (u, own), (theirs, other) = map(timed, calls)
        seconds.append((own, other))
        difference = max(difference, np.abs(u.ravel() - theirs).max())
    median, slowest = 1000 * np.median(seconds, axis=0), 1000 * np.max(seconds, axis=0)
    met = median[1] >= lead * median[0] and slowest[0] <= 2 * slowest[1]
    return [
        horizon,
        *median,
        median[1] / median[0],
        *slowest,
        difference,
        f"≥ {lead}",
        verdict(met),
    ]


def battery(build: Callable[[Any], Any]) -> Any:
    """A battery of 10 kWh and 5 kW, with losses, which trades at a price in steps of 5 minutes."""
    model = do_mpc.model.Model("discrete")
    charge, price = model.set_variable("_x", "charge"), model.set_variable("_tvp", "price")
    bought, sold = (model.set_variable("_u", name) for name in ("bought", "sold"))
    model.set_rhs("charge", charge + (0.95 * bought - sold / 0.95) / 12)
    model.setup()
    mpc = build(model)
    mpc.set_param(n_horizon=BATTERY_HORIZON, t_step=1)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=price * (bought - sold) / 12, mterm=ca.DM(0))
    mpc.set_rterm(bought=0, sold=0)
    for kind, name, most in (("_x", "charge", 10), ("_u", "bought", 5), ("_u", "sold", 5)):
        mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = 0, most
    mpc.terminal_bounds["lower", "charge"] = 0
    steps = np.arange(BATTERY_HORIZON + BATTERY_STEPS + 1)
    noise = np.random.default_rng(0).normal(0, 0.01, len(steps))
    prices, template = 0.2 + 0.1 * np.sin(np.pi * steps / 72) + noise, mpc.get_tvp_template()

    def preview(now: Any) -> Any:
        template.master = ca.DM(prices[int(np.ravel(now)[0]) :][: BATTERY_HORIZON + 1])
        return template

    mpc.set_tvp_fun(preview)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def battery_routes() -> Iterator[list[object]]:
    routes = {name: battery(partial(dk.QPMPC, solver=name)) for name in ("piqp", "highs")}
    routes |= {"The default": battery(dk.QPMPC), "Stock do-mpc": battery(do_mpc.controller.MPC)}
    seconds, charge = [], np.array([[5.0]])
    for _ in range(BATTERY_STEPS):
        inputs, times = zip(
            *(timed(partial(m.make_step, charge)) for m in routes.values()), strict=True
        )
        seconds.append(times)
        bought, sold = inputs[0]
        charge = np.clip(charge + (0.95 * bought - sold / 0.95) / 12, 0, 10)
    medians = 1000 * np.median(seconds, axis=0)
    for name, median in zip(routes, medians, strict=True):
        ratio = median / medians.min()
        yield [name, median, ratio, verdict(ratio <= 1.2) if name == "The default" else ""]


def set_up_times(model: dk.Model, study: dk.Study, horizon: int) -> list[object]:
    """A ``Controller`` includes its do-mpc model and estimator. The other two get the model."""
    study = changed(study, "control", horizon=horizon)
    augmented = dk.OffsetFreeModel(model, study)
    stock, mpc = (timed(partial(set_up, route, augmented, study))[1] for route in ("stock", "daqp"))
    own = timed(partial(dk.Controller, model, study))[1]
    return [model.latent_size, horizon, stock, mpc, own, stock / own, verdict(stock >= 5 * own)]


def main() -> None:
    study = dk.load_study(STUDIES / "pasteuriser.toml")
    model = paper_sized_model(study)
    header = ["Horizon", "Median, ms", "Peer's", "Times faster", "Slowest, ms", "Peer's"]
    header += ["Inputs differ by", "Target", ""]
    table(header, (against_peer(model, with_tariff(study), horizon) for horizon in HORIZONS))
    table(["Battery LP", "Median, ms", "Times the best", "Target ≤ 1.2"], battery_routes())
    sizes = [(study.model("n4sid"), 60), (model, 60), (model, 600), (resized(model, 260), 60)]
    header = ["States", "Horizon", "Stock do-mpc, s", "QPMPC, s", "Controller, s", "Times faster"]
    table([*header, "Target ≥ 5"], (set_up_times(m, study, horizon) for m, horizon in sizes))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
