"""The home's bill, worked out from its meter without the package."""

from typing import NamedTuple

import numpy as np

PERIOD = 28 * 24  # the hours of a billing period
SELL_PRICE = 0.04  # per kWh
PEAK_COST = 10.0  # per kW of each period's highest hourly import


class Bill(NamedTuple):
    """Its sum is what the home pays."""

    imports: float
    exports: float  # negative
    peaks: float


def price(hours: np.ndarray) -> np.ndarray:
    """Per kWh, in the hours that start this long after a midnight."""
    return np.where((hours % 24 >= 15) & (hours % 24 < 20), 0.54, 0.22)


def bill(grid: np.ndarray) -> Bill:
    """For hourly imports from the start of a billing period."""
    bought, sold, hours = np.maximum(grid, 0), np.minimum(grid, 0), np.arange(len(grid))
    peaks = np.maximum.reduceat(bought, hours[::PERIOD])
    return Bill(price(hours) @ bought, SELL_PRICE * sold.sum(), PEAK_COST * peaks.sum())
