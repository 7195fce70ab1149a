"""Run the named benchmarks, or all of them, one at a time and each in a process of its own."""

import subprocess
import sys

BENCHMARKS = (
    "speed",
    "horizons",
    "endurance",
    "paper",
    "accuracy",
    "koopman",
    "linear_koopman",
    "training_time",
    "control",
    "field",
    "verdict",
    "bsm1",
    "battery",
    "nonlinear",
    "live",
    "fouling",
    "big_logs",
    "export",
    "embedded",
    "demo",
    "calibrate_pasteuriser",
)

names = sys.argv[1:] or BENCHMARKS
if unknown := set(names) - set(BENCHMARKS):
    sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
for name in names:
    print(f"\n# {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
