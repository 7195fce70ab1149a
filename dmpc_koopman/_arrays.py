"""A user's values as arrays in the order of the signals: by name if they have names."""

import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array, suggestion
from dmpc_koopman._units import differ, same

Values = ArrayLike | Mapping[str, Any]  # also a pandas Series or DataFrame, or a named tuple
Units = Mapping[str, str] | None

_WITH_UNIT = re.compile(r"(.+?)\s*[\[(]\s*([^\d\s].*?|1/.*?)\s*[\])]")
_DRIFT = 0.025  # the share by which a logger's loop may run slow or fast
_PLACEHOLDER = re.compile(r"[uy]\d+")  # the names of signals that were given none


def as_vector(values: Values, names: Sequence[str], argument: str, units: Units = None) -> Array:
    """One value for each name, as a flat array of its own."""
    vector = np.array(in_order(values, names, argument, units), dtype=float).ravel()
    if vector.size != len(names):
        raise ValueError(
            f"{argument} has {vector.size} values, but needs {len(names)} ({', '.join(names)})"
        )
    return vector


def as_samples(
    values: Values,
    names: Sequence[str],
    argument: str,
    units: Units = None,
    *,
    rename: bool = False,
) -> Array:
    """A (samples, signals) array. A flat one is accepted for a single signal."""
    rename = rename or hasattr(values, "to_frame")  # a Series often has its name by accident
    samples = np.asarray(in_order(columns_of(values), names, argument, units, rename=rename), float)
    if samples.ndim == 1 and len(names) == 1:
        samples = samples[:, None]
    if samples.ndim != 2 or samples.shape[1] != len(names):
        columns = (
            f"one column each for {', '.join(names)}" if names else "there are no such signals"
        )
        raise ValueError(
            f"{argument} has shape {samples.shape}, but needs (samples, {len(names)}): {columns}"
        )
    return samples


def in_order(
    values: Any, names: Sequence[str], argument: str, units: Units = None, *, rename: bool = False
) -> Any:
    """Labelled values as an array whose last axis follows ``names``. Others stay as they are.

    Args:
        units: Those of the signals, with which a label such as ``T [°C]`` has to agree.
        rename: Whether unknown labels are read by position, with a warning, provided that the
            others are in their places. They also are if the signals have no names of their own.

    >>> in_order({"fan": 2, "heater": 50}, ["heater", "fan"], "u")
    array([50.,  2.])
    """
    if (parts := labelled(values, names)) is None:
        if isinstance(values, list | tuple) and values and labelled(values[0]):
            return np.array([in_order(v, names, argument, units, rename=rename) for v in values])
        return np.asarray(values) if hasattr(values, "iloc") else values
    labels = [label for label, _ in parts]
    meant = [_signal(label, names, argument, units or {}) for label in labels]
    unnamed = rename or all(map(_PLACEHOLDER.fullmatch, names))
    in_place = all(found in (None, name) for found, name in zip(meant, names, strict=False))
    if unnamed and len(labels) == len(names) and None in meant and in_place:
        warnings.warn(
            f"{argument} is labelled {', '.join(labels)}, and is read by position as "
            f"{', '.join(names)}; check the order, or use the same names",
            stacklevel=4,
        )
        meant = list(names)
    for label, name in zip(labels, meant, strict=True):
        if name is None:
            raise ValueError(
                f"{argument} has the unknown name {label!r}; {suggestion(label, names)}"
            )
        if meant.count(name) > 1:
            raise ValueError(f"{argument} has {name} more than once; give each signal once")
    if missing := [name for name in names if name not in meant]:
        raise ValueError(f"{argument} lacks {', '.join(missing)}; it needs {', '.join(names)}")
    return _stacked([parts[meant.index(name)][1] for name in names], argument)


def columns_of(samples: Any) -> Any:
    """pandas samples without their index, whose labels are those of rows and not of signals."""
    if not hasattr(samples, "iloc"):
        return samples
    return (samples.to_frame() if samples.ndim == 1 else samples).reset_index(drop=True)


def labelled(values: Any, names: Sequence[str] = ()) -> list[tuple[str, Any]] | None:
    """Each label with its value or column, or None if the values have only positions."""
    if isinstance(values, Mapping):
        return [(str(label), value) for label, value in values.items()]
    if isinstance(values, np.ndarray | np.void):
        return [(name, values[name]) for name in values.dtype.names or ()] or None
    if hasattr(values, "_fields"):
        return list(zip(values._fields, values, strict=True))
    if hasattr(values, "iloc"):  # pandas, which is slow to import
        is_column = values.ndim == 2 and values.shape[1] == 1 and values.columns[0] not in names
        if is_column and _are_names(values.index):
            values = values.iloc[:, 0]
        labels = values.keys()
        if labels.nlevels > 1:
            levels = map(labels.get_level_values, range(labels.nlevels))
            labels = max(levels, key=lambda level: level.isin(names).sum())
        if not _are_names(labels):
            return None
        return [(str(k), v) for k, (_, v) in zip(labels, values.items(), strict=True)]
    if hasattr(type(values), "schema") and hasattr(values, "columns"):  # Arrow or Polars
        return [(name, values[name]) for name in getattr(values, "column_names", values.columns)]
    return None


def time_stamps(values: Any, step: float, argument: str) -> Any:
    """The dates or durations that index pandas samples, if any. They must be one step apart."""
    columns = list(values.values()) if isinstance(values, Mapping) else [values]
    index: Any = next((column.index for column in columns if hasattr(column, "iloc")), None)
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if index is not None and len(index) and index.dtype.kind == "O" and all(map(is_date, index)):
        index = _as_dates(index, argument)
    if index is None or len(index) == 0 or index.dtype.kind not in "mM":
        return None
    seconds, rows = np.asarray((index - index[0]).total_seconds()), np.arange(len(index))
    in_turn = np.round(np.diff(seconds, prepend=-step) / step) == 1
    at_pace = np.abs(seconds / step - rows) < 0.5 + _DRIFT * rows
    if len(off := np.flatnonzero(~(in_turn & at_pace))):
        raise ValueError(
            f"{argument} needs a row every {step:g} s, but row {off[0]} is stamped "
            f"{index[off[0]]}, {seconds[off[0]]:g} s after the first; resample it, or pass "
            "an array to leave its time stamps aside"
        )
    return index


def is_date(label: Any) -> bool:
    return isinstance(label, date) or bool(re.match(r"\d{4}-\d\d-\d\d", str(label)))


def _as_dates(index: Any, argument: str) -> Any:
    """Texts or Python's dates as time stamps. Offsets that differ are converted to UTC."""
    import pandas as pd

    try:
        stamps = list(map(pd.Timestamp, index))
    except ValueError as error:
        raise ValueError(f"{argument} has an index that is no date: {error}") from None
    return pd.to_datetime(stamps, utc=len({stamp.utcoffset() for stamp in stamps}) > 1)


def _are_names(labels: Any) -> bool:
    """Row numbers and dates are not, even as text."""
    return labels.dtype.kind == "O" and any(
        isinstance(label, str) and not re.match(r"\d{4}-\d\d-\d\d|\d\d?:\d\d", label)
        for label in labels
    )


def _signal(label: str, names: Sequence[str], argument: str, units: Mapping[str, str]) -> Any:
    """The name that a label stands for, with or without its unit. Case counts only in doubt."""
    if label in names:
        return label
    short = name_and_unit(label)[0]
    found = [name for name in names if name == short] or [
        name for name in names if name.casefold() == short.strip().casefold()
    ]
    if len(found) != 1:
        return None
    check_unit(label, found[0], units.get(found[0], ""), argument)
    return found[0]


def name_and_unit(label: str) -> tuple[str, str]:
    """What is in brackets may also be a remark, as in ``T (measured)``."""
    return (match[1], match[2]) if (match := _WITH_UNIT.fullmatch(label)) else (label, "")


def check_unit(label: str, name: str, own: str, argument: str) -> None:
    """Refuse a label whose unit is not the signal's own, and warn if that cannot be told."""
    unit = name_and_unit(label)[1]
    if not unit or not own or same(unit, own):
        return
    facts = f"{argument} has {label}, but {name} is in {own}"
    if differ(unit, own):
        raise ValueError(f"{facts}; convert it, and change the label")
    warnings.warn(f"{facts}, which its values are taken to be in", stacklevel=5)


def _stacked(columns: list[Any], argument: str) -> Array:
    indexes = [column.index for column in columns if hasattr(column, "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(f"the series in {argument} have different indexes; align them first")
    arrays = [_floats(column) for column in columns]
    if len({array.shape for array in arrays}) > 1:
        sizes = ", ".join(str(array.size) for array in arrays)
        raise ValueError(f"the signals in {argument} differ in length ({sizes})")
    return np.stack(arrays, axis=-1) if arrays else np.empty(0)


def _floats(column: Any) -> Array:
    """pandas has a missing value of its own, which NumPy does not take for NaN."""
    if hasattr(column, "iloc"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(np.nan if type(column).__name__ == "NAType" else column, dtype=float)
