"""A table as rows of text, and how its numbers are written."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

NONE = "–"
_PHONE_LETTERS = 44  # in a row


@dataclass(frozen=True)
class Table:
    """``zeros`` are the titles of the rows that were folded away."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    total: list[str] | None = None
    zeros: list[str] = field(default_factory=list)

    @property
    def layout(self) -> Literal["plain", "titled", "cards"]:
        """How it fits a phone: as it is, with titles above the rows, or with labelled values."""
        columns = zip(self.header, *self.rows, *filter(None, [self.total]), strict=True)
        words = [max(map(len, " ".join(column).split()), default=0) for column in columns]
        if sum(words) + 2 * len(words) <= _PHONE_LETTERS:
            return "plain"
        return "titled" if (len(words) - 1) * max(words[1:]) <= _PHONE_LETTERS + 2 else "cards"

    def without_zeros(self) -> Self:
        zeros = [row for row in self.rows if "0" in row[1:] and set(row[1:]) <= {"0", NONE}]
        rows = [row for row in self.rows if row not in zeros]
        return replace(self, rows=rows, zeros=[row[0] for row in zeros])


def number(value: float) -> str:
    """Three significant digits or more, and an exponent only at the extremes.

    >>> [number(x) for x in (0.04561, 45.61, 4561.2, 0)]
    ['0.0456', '45.6', '4,561', '0']
    """
    if not np.isfinite(value):
        return NONE
    if abs(value) < 1e-9:
        return "0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.1e}"
    return f"{value:,.{max(0, 2 - int(np.floor(np.log10(abs(value)))))}f}"


def reduction(baseline: float, value: float) -> str:
    """By how much ``value`` is lower than ``baseline``. Across zero, a share means nothing."""
    if abs(baseline) < 1e-9 or baseline * value < 0 or not np.isfinite([baseline, value]).all():
        return NONE
    share = 100 * (baseline - value) / abs(baseline)
    if round(share, 1) == 0:
        return "the same"
    return f"{abs(share):.1f} % {'lower' if share > 0 else 'higher'}"
