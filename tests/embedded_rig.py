"""An exported controller, compiled with every warning as an error and run under sanitizers."""

import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from support import ROOT

import dmpc_koopman as dk

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
SANITIZED = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
OUTCOMES = ["optimal", "relaxed", "unconverged", "fallback"]


class Exported:
    """Talks to tests/embedded/pipe.c, and steps like a ``Controller``."""

    def __init__(self, process, header):
        self._process = process
        enum = header.partition("What mpc_set can change")[2].partition("MPC_QUANTITIES")[0]
        names = [
            line.split(",")[0].strip() for line in enum.splitlines() if line.startswith("  MPC")
        ]
        self.quantities = [name.removeprefix("MPC_") for name in names]

    def ask(self, verb, *numbers):
        self._process.stdin.write(" ".join([verb, *(repr(float(x)) for x in numbers)]) + "\n")
        self._process.stdin.flush()
        answer = self._process.stdout.readline()
        assert answer, "the program has died"
        return np.array(answer.split(), dtype=float)

    def step(self, y, u_prev, disturbances=()):
        outcome, *answer = self.ask("s", *y, *u_prev, *disturbances)
        skipped = np.array(answer[len(u_prev) :], dtype=bool)
        self.status = SimpleNamespace(outcome=OUTCOMES[int(outcome)], skipped=skipped)
        return np.array(answer[: len(u_prev)])

    def set(self, quantity, *values):
        return int(self.ask("q", self.quantities.index(quantity), len(values), *values)[0])


@contextmanager
def exported(model, study, folder, flags=SANITIZED):
    paths = dk.export_controller(model, study, folder)
    parts = [path for path in paths if path.suffix == ".c" and path.name != "mpc_optimiser.c"]
    sources = [ROOT / "tests/embedded/pipe.c", *parts]
    program = folder / "pipe"
    subprocess.run(
        ["cc", *STRICT, *flags, f"-I{folder}", *sources, "-lm", "-o", program], check=True
    )
    with subprocess.Popen(
        program, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        yield Exported(process, (folder / "mpc.h").read_text())
    assert process.returncode == 0
