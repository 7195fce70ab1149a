"""Gains, dead times, settling times and grades as text, for the terminal and the report."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from dmpc_koopman.report.figures.style import time_unit
from dmpc_koopman.study.verdict.effects import Effects

_MOST_IN_FULL = 24  # pairs; a larger table leaves out the negligible ones


def figure_text(value: float) -> str:
    """Three significant digits at any size.

    >>> [figure_text(x) for x in (0.04561, -4561.2, 2e-12, np.nan)]
    ['0.0456', '-4560', '2e-12', '–']
    """
    return f"{float(f'{value:.3g}') + 0:g}" if np.isfinite(value) else "–"


def time_text(seconds: float) -> str:
    """
    >>> [time_text(x) for x in (0, 45.61, 900, np.inf)]
    ['0 s', '45.6 s', '15 min', '–']
    """
    if not np.isfinite(seconds):
        return "–"
    unit, length = time_unit(seconds)
    return f"{figure_text(round(seconds, 6) / length)} {unit}"


def band_text(low: float, high: float) -> str:
    return f"{figure_text(low)} to {figure_text(high)}" if np.isfinite([low, high]).all() else "–"


def listed(names: Sequence[str], most: int | None = None) -> str:
    """
    >>> listed("abc"), listed("abcde", most=2)
    ('a, b and c', 'a, b and 3 more')
    """
    if most and len(names) > most + 1:
        names = [*names[:most], f"{len(names) - most} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def pair_name(effects: Effects, i: int, j: int) -> str:
    return f"{effects.model.inputs[j]} → {effects.model.outputs[i]}"


def pair_rows(effects: Effects) -> list[list[str]]:
    """The header, then a row for each pair. A column with nothing in it is left out."""
    usual, folded = effects.usual, _folded(effects)
    header = ["Pair", "Gain", "90 % band", *(f"At {name}" for name in effects.elsewhere)]
    rows = [
        [
            pair_name(effects, i, j),
            figure_text(usual.gain.value[i, j]),
            band_text(usual.gain.low[i, j], usual.gain.high[i, j]),
            *(figure_text(effects.gains_at(name)[i, j]) for name in effects.elsewhere),
            effects.gain_unit(i, j),
            time_text(usual.dead_time.value[i, j]),
            time_text(usual.settling_time.value[i, j]),
            usual.grades[i][j],
        ]
        for i, j in product(range(len(usual.outputs)), range(len(usual.inputs)))
        if j not in folded[i]
    ]
    columns = zip([*header, "Unit", "Dead time", "Settling", "Grade"], *rows, strict=True)
    return [list(row) for row in zip(*(c for c in columns if any(c[1:])), strict=True)]


def pair_notes(effects: Effects) -> Iterator[str]:
    """What a reader of ``pair_rows`` needs to know."""
    model = effects.model
    if folded := sum(map(len, _folded(effects))):
        yield f"Negligible pairs are left out: {folded} of {effects.usual.gain.value.size}."
    if effects.runaways:
        yield (
            f"The gains on {listed(effects.runaways)} are slopes per second, as an integrating or "
            "unstable output does not settle."
        )
    if effects.elsewhere:
        yield "The model is nonlinear, so its gains change with the operating point."
        for name, point in effects.points.items():
            levels = (
                f"{u} = {figure_text(x)}" for u, x in zip(model.inputs, point.at, strict=True)
            )
            yield f"{name.capitalize()} point: {', '.join(levels)}."
    if model.evidence is None:
        yield "The model was imported or saved by an earlier release, so it has no bands or grades."


def _folded(effects: Effects) -> list[list[int]]:
    """For each output, the inputs that get no row."""
    large = effects.usual.gain.value.size > _MOST_IN_FULL
    return [
        [j for j, grade in enumerate(row) if large and grade == "negligible"]
        for row in effects.usual.grades
    ]
