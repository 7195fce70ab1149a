"""``kind="auto"`` against N4SID on public logs, as medians of three seeds.

Every run has the default settings. Models start from the first test sample and run freely.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np

import dmpc_koopman as dk
from benchmarks.common import SEEDS, data_folder, table, verdict
from dmpc_koopman._parallel import run_all

SHORT, NOISE = 600, 0.1


@dataclass(frozen=True)
class Case:
    name: str
    train: dk.Log
    test: dk.Log
    sample_time: float
    metric: str
    target: float = np.nan

    def error(self, model: dk.Model) -> float:
        score = dk.score(model, self.test)
        if self.metric.startswith("MAE"):
            return float(score.mae.mean())
        scale = self.test.y.std(axis=0) if "standardised" in self.metric else 1
        return float(np.sqrt(np.mean((score.rmse / scale) ** 2)))

    def variants(self) -> dict[str, dk.Log]:
        """The short log has 600 steps of the model, or 600 logged ones if it is no longer."""
        train, coarse = self.train, self.train.resample(self.sample_time)
        noise = NOISE * train.y.std(axis=0) * np.random.default_rng(0).normal(size=train.y.shape)
        return {
            "whole": train,
            f"{SHORT} samples": (coarse if len(coarse) > SHORT else train)[:SHORT],
            "noisy": replace(train, y=train.y + noise),
        }


def cases() -> Iterator[Case]:
    def pair(names: list[str], inputs: str, outputs: str, **options: float) -> list[dk.Log]:
        paths = (data_folder() / f"{name}.csv" for name in names)
        return [dk.read_log(path, inputs.split(), outputs.split(), **options) for path in paths]

    def daisy(name: str, sample_time: float) -> tuple[dk.Log, dk.Log, float]:
        columns = np.loadtxt(data_folder() / "daisy" / f"{name}.dat")
        log = dk.Log(u=columns[:, 1], y=columns[:, 2:], sample_time=sample_time)
        return log[: 3 * len(log) // 4], log[3 * len(log) // 4 :], sample_time

    logs = pair(["pasteuriser/run2", "pasteuriser/run1"], "u1 u2 u3", "T1 T2 T3")
    yield Case("Pasteuriser", *logs, 10, "MAE, °C", 1.55)
    logs = pair(["cascaded_tanks/train", "cascaded_tanks/test"], "pump", "level")
    yield Case("Cascaded tanks", *logs, 4, "RMSE, V", 0.35)
    logs = pair(["tclab/run024", "tclab/run025"], "H1 H2", "T1 T2", sample_time=1)
    yield Case("TCLab", *logs, 10, "RMSE, °C", 0.85)
    yield Case("DaISy CSTR", *daisy("cstr", 6), "standardised RMSE", 0.025)
    yield Case("DaISy exchanger", *daisy("exchanger", 1), "RMSE, °C")


def trial(case: Case, train: dk.Log, kind: str, seed: int) -> tuple[float, str, float]:
    start = perf_counter()
    model = dk.identify(
        train, kind, sample_time=case.sample_time, seed=seed, progress=False, workers=1
    )
    return case.error(model), model.kind.removeprefix("koopman-"), perf_counter() - start


def rows() -> Iterator[list[object]]:
    plan = [(case, *variant) for case in cases() for variant in case.variants().items()]
    runs = [("n4sid", 0), *(("auto", seed) for seed in SEEDS)]
    results = run_all(
        [partial(trial, case, log, *run) for case, _, log in plan for run in runs], None
    )
    for case, variant, _ in plan:
        baseline = next(results)[0]
        errors, kinds, seconds = zip(*(next(results) for _ in SEEDS), strict=True)
        error, target = np.median(errors), 1.05 * baseline
        if variant == "whole":
            target = np.fmin(target, case.target)
        chosen = ", ".join(sorted(set(kinds)))
        yield [
            f"{case.name}: {case.metric}",
            variant,
            baseline,
            error,
            target,
            verdict(error <= target),
            chosen,
            round(max(seconds)),
        ]


def time_an_hour() -> None:
    log, start = next(cases()).train, perf_counter()
    dk.identify(log, progress=False)
    seconds = perf_counter() - start
    print(
        f"auto on {len(log)} samples at 1 s: {seconds:.0f} s, target 180: {verdict(seconds < 180)}"
    )


if __name__ == "__main__":
    time_an_hour()
    table(
        ["Data", "Training log", "N4SID", "auto", "Target", "", "Chosen", "Seconds on one core"],
        rows(),
    )
