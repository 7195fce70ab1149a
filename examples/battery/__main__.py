"""Control the battery of home 1 for one billing period, and draw a day of it."""

from pathlib import Path

from .battery import MPC, self_consumption, simulate
from .bill import bill
from .homes import read_home
from .picture import draw_day

home = read_home(1, periods=1)
runs = {"Rule": simulate(self_consumption, home), "MPC": simulate(MPC(), home)}
for name, run in runs.items():
    paid = bill(run.grid)
    print(f"{name}: {sum(paid):.2f} for 28 days, of which {paid.peaks:.2f} is for the peak")

picture = Path("results/battery-day.svg")
picture.parent.mkdir(exist_ok=True)
draw_day(home, runs, day=int(runs["Rule"].grid.argmax()) // 24).savefig(picture)
print(f"The day of the rule's peak is drawn in {picture}")
