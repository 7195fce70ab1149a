"""What happens in a scenario and when, and which stretches of it get a close-up."""

from datetime import datetime
from math import isnan
from typing import NamedTuple

from dmpc_koopman.data.log import later
from dmpc_koopman.report.tables.responses import time_text
from dmpc_koopman.report.text.quantities import quantity
from dmpc_koopman.simulation.scenario import Dropout, Fault, Upset
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.results import Results

_MOST_CLOSE_UPS = 8  # of faults


class Event(NamedTuple):
    """``name`` suits a file, as in ``dropout-2``."""

    name: str
    text: str
    steps: range


def start_date(results: Results) -> datetime | None:
    start = results.replayed.start if results.replayed else results.scenario.start
    return start if isinstance(start, datetime) else None


def moment(results: Results, step: int) -> str:
    """The date of a step, or else the time into the run."""
    seconds = step * results.study.control.sample_time
    date = later(start_date(results), seconds)
    return f"{date:%Y-%m-%d %H:%M %Z}".strip() if date else time_text(seconds)


def events(results: Results) -> list[Event]:
    """The faults, dropouts and upsets within the run, in the order of their starts."""
    scenario, found = results.scenario, []
    for kind in ("fault", "dropout", "upset"):
        for i, period in enumerate(getattr(scenario, f"{kind}s")):
            if steps := range(period.start, min(period.stop, scenario.steps)):
                what = _what(results.study, f"scenario.{kind}s[{i}]", period)
                length = time_text(len(steps) * results.study.control.sample_time)
                end = f"for {length}" if steps.stop < scenario.steps else "to the end"
                text = f"{what}, from {moment(results, steps.start)} {end}"
                found.append(Event(f"{kind}-{i + 1}", text, steps))
    return sorted(found, key=lambda event: event.steps.start)


def close_ups(results: Results) -> list[Event]:
    """The start and each event, with the horizon after it, where that at least doubles the scale.

    Of a long event, only the beginning is shown.
    """
    total = results.scenario.steps
    after = max(min(results.study.control.horizon, total // 4), 4)
    windows = [Event("start", "the start", range(after))]
    for name, text, steps in events(results)[:_MOST_CLOSE_UPS]:
        brief = len(steps) <= min(2 * after, total // 6)
        end = (steps.stop if brief else steps.start) + after
        windows.append(Event(name, text, range(max(steps.start - after // 4, 0), min(end, total))))
    return [window for window in windows if 2 * len(window.steps) <= total]


def _what(study: Study, path: str, period: Fault | Dropout | Upset) -> str:
    match period:
        case Fault():
            value = quantity(study, f"{path}.stuck_at", period.stuck_at, period.input)
            return f"{period.input} sticks at {value}" + (" (known)" if period.known else "")
        case Upset():
            size = quantity(study, f"{path}.size", period.size, period.signal)
            return f"{period.signal} is upset by {size}"
    reading = "nothing" if isnan(period.reads) else f"{period.reads:g}"
    return f"the sensor of {period.output} reads {reading}"
