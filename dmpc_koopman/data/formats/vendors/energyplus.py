"""EnergyPlus results (``eplusout.csv``), whose stamps have no year and end the day at 24:00:00."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from dmpc_koopman._common import Array
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Label, Table, counted, is_text
from dmpc_koopman.data.time.durations import DAY

_TIME = "Date/Time"
_LABEL = re.compile(r"(.+?) ?\[(.*)\] ?\(([\w :]+)\)")  # ZONE:Air Temperature [C](Hourly)
_STAMP = r"^(\d\d?)/(\d\d?)(?: +(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?)?$"
_MONTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def adapt(table: Table, options: ReadOptions) -> None:
    if _TIME not in table.columns:
        return
    parts = {name: _LABEL.fullmatch(label) for name, label in table.labels.items()}
    table.relabel({name: Label(*match.groups()) for name, match in parts.items() if match})
    cells = table.columns[_TIME]
    if options.time is False or not is_text(cells):
        return
    if not any(re.match(_STAMP, cell) for cell in cells[:20].drop_null().to_pylist()):
        return
    seconds = _seconds(cells.to_pandas().str.extract(_STAMP).astype(float))
    if np.isnan(seconds).all():
        return
    table.columns[_TIME] = pa.chunked_array([pa.array(seconds, from_pandas=True)])
    table.units[_TIME], table.conventions.time = "s", [_TIME]
    _keep_run_period(table, seconds)


def _seconds(stamps: pd.DataFrame) -> Array:
    """From the first New Year. The year is a leap year if it has a 29 February."""
    month, day = stamps[0].where(stamps[0].between(1, 12)).to_numpy(), stamps[1].to_numpy()
    clock = stamps[[2, 3, 4]].fillna({2: 24, 3: 0, 4: 0}).to_numpy() @ [3600, 60, 1]
    known = np.isfinite(month)
    month, day = month[known].astype(int), day[known]
    years = np.r_[0, np.cumsum((month[:-1] == 12) & (day[:-1] == 31) & (month[1:] == 1))][
        : len(day)
    ]
    leap = np.bincount(years, (month == 2) & (day == 29)) > 0
    before_year = np.r_[0, np.cumsum(365 + leap)][years]
    before_month = np.r_[0, np.cumsum(_MONTHS)][month - 1] + (leap[years] & (month > 2))
    seconds = np.full(len(stamps), np.nan)
    seconds[known] = DAY * (before_year + before_month + day - 1) + clock[known]
    return seconds


def _keep_run_period(table: Table, seconds: Array) -> None:
    """Design days are simulations of their own, which stand above the run period."""
    times = pd.Series(seconds).ffill().bfill().to_numpy()
    steps = np.diff(times)
    periods = np.r_[0, np.cumsum((times[:-1] % DAY == 0) & ((steps < 0) | (steps > DAY)))]
    if periods[-1]:
        longest = periods[-1] - np.bincount(periods)[::-1].argmax()
        others = counted(periods[-1], "other simulated period")
        table.note_rows(periods != longest, f"of {others}, such as design days, skipped")
        table.keep(periods == longest)
