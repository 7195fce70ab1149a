"""The controller as C, beside the Python controller and cvxpygen with OSQP.

Each controls the simulated pasteuriser through a cold start, a stuck pump and lost readings, and
they take turns. cvxpygen generates no estimator and takes only linear models, so the Python
estimator serves it, outside its time. OSQP has its default tolerances and is warm-started.
"""

import ctypes
import logging
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from cvxpygen import cpg
from threadpoolctl import threadpool_limits

import dmpc_koopman as dk
from benchmarks.common import STUDIES, paper_sized_model, table
from benchmarks.routes import cvxpy_problem
from dmpc_koopman._common import Array
from dmpc_koopman.problem.terms import charges
from dmpc_koopman.simulation.plant import Simulation

STEPS = 300
Step = Callable[[Array, Array], tuple[Array, float]]  # y and u_prev to u, and the seconds it took
GLUE = """#include "cpg_workspace.h"
#include "cpg_solve.h"
void solve(const double *x, const double *before, double *u) {{
  for (int i = 0; i < {states}; i++) cpg_update_x0(i, x[i]);
  for (int i = 0; i < 3; i++) cpg_update_before(i, before[i]);
  cpg_solve();
  for (int i = 0; i < 3; i++) u[i] = CPG_Result.prim->u[i * {horizon}];
}}
"""


def timed(function: Callable[..., object], *arrays: Array | None) -> tuple[Array, float]:
    """Call C with these arrays, and then one for its answer."""
    u = np.empty(3)
    pointers = [a if a is None else a.ctypes.data_as(ctypes.c_void_p) for a in (*arrays, u)]
    start = perf_counter()
    function(*pointers)
    return u, perf_counter() - start


def in_python(model: dk.Model, study: dk.Study) -> Step:
    controller = dk.Controller(model, study)

    def step(y: Array, u_prev: Array) -> tuple[Array, float]:
        start = perf_counter()
        return controller.step(y, u_prev), perf_counter() - start

    return step


def in_c(model: dk.Model, study: dk.Study, folder: Path) -> Step:
    dk.export_controller(model, study, folder)
    subprocess.run(["make", "--silent", "libmpc.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "libmpc.so"))
    library.mpc_init()
    return lambda y, u_prev: timed(library.mpc_step, y, u_prev, None)


def by_cvxpygen(model: dk.Model, study: dk.Study, folder: Path) -> Step:
    augmented = dk.OffsetFreeModel(model, study)
    problem, estimator = cvxpy_problem(augmented, study), dk.Estimator(augmented, study)
    problem.param_dict["x0"].value = estimator.start(model.output_scaler.mean).ravel()
    problem.param_dict["before"].value = model.input_scaler.mean
    with redirect_stdout(StringIO()):
        cpg.generate_code(problem, code_dir=str(folder), solver="OSQP", wrapper=False)
    code = folder / "c"
    (code / "glue.c").write_text(GLUE.format(states=augmented.n_x, horizon=study.control.horizon))
    sources = [path for path in code.rglob("*.c") if path.stem not in ("cpg_example", "emosqp")]
    includes = {f"-I{path.parent}" for path in code.rglob("*.h")}
    command = ["cc", "-O3", "-fPIC", "-shared", *includes, *sources, "-lm", "-o", "libmpc.so"]
    subprocess.run(command, cwd=folder, check=True)
    library, started = ctypes.CDLL(str(folder / "libmpc.so")), False
    lowest, highest = np.transpose([spec.widest for spec in study.inputs.values()])

    def step(y: Array, u_prev: Array) -> tuple[Array, float]:
        nonlocal started
        x, started = (estimator.make_step if started else estimator.start)(y, u_prev), True
        u, seconds = timed(library.solve, x.ravel(), u_prev)
        return np.clip(u, lowest, highest), seconds

    return step


def closed_loop(step: Step, model: dk.Model, study: dk.Study) -> Iterator[tuple[float, float]]:
    """The cost and the time of each step."""
    plant = Simulation(
        study.plant("pasteuriser"), model.inputs, model.outputs, 10, np.array([65.0, 80, 67])
    )
    random, u = np.random.default_rng(0), np.array(model.input_scaler.mean)
    for k in range(STEPS):
        y = np.where(random.random(3) < 0.05, np.nan, plant.y + random.normal(0, plant.noise))
        wanted, seconds = step(y if k else np.array(plant.y), u)
        applied = np.array([1.3, *wanted[1:]]) if 150 <= k < 180 else wanted
        plant.advance(applied)
        values = dict(zip(study.signals, np.append(applied, plant.y)[:, None], strict=True))
        before = dict(zip(study.inputs, np.where(applied == wanted, u, applied), strict=True))
        yield sum(charges(study.terms, study.steps(values, before, 10 * k)).values()), seconds
        u = applied


def kilobytes(library: Path) -> list[int]:
    """Of code with its constants, and of RAM."""
    sizes = subprocess.run(["size", library], capture_output=True, text=True, check=True).stdout
    text, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    return [round((text + data) / 1000), round((data + zeroed) / 1000)]


def rows(name: str, model: dk.Model, study: dk.Study, folder: Path) -> Iterator[list[object]]:
    steps = {"Python": in_python(model, study), "C": in_c(model, study, folder / "C")}
    if model.is_linear:
        steps["cvxpygen"] = by_cvxpygen(model, study, folder / "cvxpygen")
    with threadpool_limits(1):
        turns = zip(*(closed_loop(step, model, study) for step in steps.values()), strict=True)
        costs, seconds = np.transpose(list(turns))
    for route, cost, ms in zip(steps, costs.sum(axis=1), 1000 * seconds, strict=True):
        sizes = ["", ""] if route == "Python" else kilobytes(folder / route / "libmpc.so")
        extra = f"{100 * (cost / costs[0].sum() - 1):z.4f}"
        yield [f"{name}, {model.latent_size} states", route, np.median(ms), ms.max(), extra, *sizes]


def models(study: dk.Study) -> Iterator[tuple[str, dk.Model]]:
    yield "N4SID", study.model("n4sid")
    yield "Linear Koopman", paper_sized_model(study)
    yield "Bilinear", study.model("auto")
    yield "Nonlinear decoder", study.model("nonlinear")


def main() -> None:
    """Arguments name model files to use instead."""
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    study = dk.load_study(STUDIES / "pasteuriser.toml")
    chosen = [(Path(file).stem, dk.load_model(file)) for file in sys.argv[1:]] or models(study)
    header = ["Model", "Route", "Median, ms", "Slowest, ms", "Extra cost, %", "Code, kB", "RAM, kB"]
    with TemporaryDirectory() as folder:
        table(header, (r for n, model in chosen for r in rows(n, model, study, Path(folder, n))))


if __name__ == "__main__":
    main()
