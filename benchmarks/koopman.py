"""Every kind of model on the systems of the Koopman literature, a soft robot and the public logs.

Each kind has its default settings and seed 0. A peer is shown at the best of its settings, as
judged by the test error itself, which favours it.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import dmpc_koopman as dk
from benchmarks import accuracy
from benchmarks.common import table, verdict
from benchmarks.koopman_peers import Method, predictors, textbook, with_pykoop
from benchmarks.koopman_systems import PAST, SYSTEMS, Simulate
from benchmarks.soft_robot import robot_error, robot_logs
from dmpc_koopman._parallel import run_all
from dmpc_koopman.identify.options import KINDS

DELAYS = (1, 2, 5, PAST)  # that the peers try, where the outputs are not the whole state
SOLVED = 1.0  # per cent; any error below it meets the target of koopman-linear
MOST_BEHIND = 15  # per cent, by which auto may trail the best kind
RATES, RATE_TOLERANCE = np.array([-0.1, -0.2, -1]), 0.02


class Case(NamedTuple):
    name: str
    logs: Sequence[dk.Log]
    error: Callable[[dk.Model], float]
    sample_time: float | None = None
    peer_error: Callable[[Simulate], float] | None = None
    delays: Sequence[int] = DELAYS


class Result(NamedTuple):
    error: float
    model: dk.Model | None = None


def simulated() -> Iterator[Case]:
    for name, system in SYSTEMS.items():
        for noisy in (False, True):
            label = name + ", noisy" * noisy + " (tuned on)" * system.tuned_on
            error, delays = partial(system.error, noisy=noisy), DELAYS if system.measured else [0]
            yield Case(label, system.training(noisy), partial(_of, error), None, error, delays)


def public() -> Iterator[Case]:
    yield Case("Soft robot", robot_logs("train"), partial(_of, robot_error), None, robot_error)
    for case in accuracy.cases():
        yield Case(f"{case.name}: {case.metric}", [case.train], case.error, case.sample_time)


def _of(error: Callable[[Simulate], float], model: dk.Model) -> float:
    return error(model.simulate)


def ours(case: Case, kind: str) -> Result:
    if kind in ("pem", "koopman-bilinear") and not case.logs[0].inputs:
        return Result(np.nan)
    with warnings.catch_warnings(action="ignore", category=dk.ModelWarning):
        model = dk.identify(
            case.logs, kind, sample_time=case.sample_time, progress=False, workers=1
        )
    return Result(case.error(model), model)


def peer(case: Case, method: Method) -> Result:
    if case.peer_error is None:
        return Result(np.nan)
    fitted = (simulate for d in case.delays for simulate in predictors(method, case.logs, d))
    return Result(float(np.nanmin([case.peer_error(simulate) for simulate in fitted])))


def results(cases: Sequence[Case]) -> Iterator[tuple[Case, dict[str, Result]]]:
    methods = {kind: partial(ours, kind=kind) for kind in KINDS}
    methods["textbook"] = partial(peer, method=textbook)
    methods["pykoop"] = partial(peer, method=with_pykoop)
    done = run_all([partial(method, case) for case in cases for method in methods.values()], None)
    for case in cases:
        yield case, {name: next(done) for name in methods}


def against_peers(case: Case, result: dict[str, Result]) -> list[object]:
    peers = [result[name].error for name in ("textbook", "pykoop")]
    error, model = result["koopman-linear"]
    assert model is not None
    is_network = model.info["solution"] == "network"
    met = is_network and error <= max(min(peers), SOLVED)
    return [case.name, *peers, error, model.latent_size if is_network else "N4SID", verdict(met)]


def among_kinds(case: Case, result: dict[str, Result]) -> list[object]:
    errors = [result[kind].error for kind in KINDS]
    error, model = result["auto"]
    assert model is not None
    behind = 100 * (error / np.nanmin(errors) - 1)
    return [case.name, *errors, model.kind, round(behind), verdict(behind <= MOST_BEHIND)]


def check_rates(name: str, model: dk.Model) -> None:
    rates = dk.analyse(model).rates
    nearest = rates[np.abs(rates[:, None] - RATES).argmin(axis=0)]
    worst = np.abs(nearest / RATES - 1).max()
    print(f"{name}: rates within {100 * worst:.2f} %: {verdict(worst <= RATE_TOLERANCE)}")


def report(cases: Sequence[Case]) -> dict[str, dict[str, Result]]:
    done = {}

    def rows() -> Iterator[list[object]]:
        for case, result in results(cases):
            done[case.name] = result
            yield among_kinds(case, result)

    table(["Data", *KINDS, "Chosen", "Behind the best, %", f"Target ≤ {MOST_BEHIND}"], rows())
    return done


def main() -> None:
    cases = list(simulated())
    done = report(cases)
    header = ["System", "Textbook EDMD", "pykoop", "koopman-linear", "States", "Target"]
    table(header, (against_peers(case, done[case.name]) for case in cases))
    for name, result in done.items():
        if name.startswith("Slow manifold") and (model := result["koopman-linear"].model):
            check_rates(name, model)

    robot = {name: result.error for name, result in report(list(public()))["Soft robot"].items()}
    print(
        f"Soft robot: textbook EDMD {robot['textbook']:.3f}, pykoop {robot['pykoop']:.3f}; "
        f"auto no worse than N4SID: {verdict(robot['auto'] <= robot['n4sid'])}"
    )


if __name__ == "__main__":
    main()
