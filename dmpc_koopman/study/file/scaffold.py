"""A new project: a study drafted from a log, and the do-mpc templates."""

import json
import os
import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from scipy.optimize import linear_sum_assignment

from dmpc_koopman.data.inspection import inspect_log
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.read import read_log
from dmpc_koopman.problem.units import kilowatts

_HOLDOUT = 0.2
_STEPS = 240
_DAY = 86400
_PACKAGE = Path(__file__).parents[2]
_FOLDERS = (_PACKAGE / "templates", _PACKAGE.parent / "templates")  # installed, or in a checkout


def draft_study(
    folder: Path,
    train: Path,
    test: Path | None,
    inputs: Sequence[str],
    outputs: Sequence[str],
    disturbances: Sequence[str],
    options: Mapping[str, Any],
) -> str:
    """The text of a study for ``folder``. Signals that are not named are guessed."""
    found = inspect_log(train, inputs, outputs, disturbances=disturbances, **options)
    inputs, outputs = list(found.inputs), list(found.outputs)
    if not inputs or not outputs:
        raise ValueError(
            f"the roles of the columns of {train} are unclear; give --inputs and --outputs"
        )
    log, *_ = (
        read_log(p, [*inputs, *disturbances], outputs, **options) for p in (train, test) if p
    )
    columns = dict(zip([*log.inputs, *log.outputs], np.hstack([log.u, log.y]).T, strict=True))
    trained = len(log) if test else round((1 - _HOLDOUT) * len(log))
    still = [name for name, values in columns.items() if not _moves(values[:trained])]
    inputs, outputs = ([n for n in names if n not in still] for names in (inputs, outputs))
    if still:
        cause = f"{', '.join(still)} never moves in the training part of {train}"
        if not (found.guessed and inputs and outputs) or {*still} & {*disturbances}:
            raise ValueError(f"{cause}, so no model can use it; leave it out")
        warnings.warn(f"{cause}, and is left out", stacklevel=2)

    environment = Environment(
        loader=PackageLoader("dmpc_koopman.study.file", "."),
        undefined=StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.filters |= {"toml": _toml, "short": lambda value: _toml(float(f"{value:.3g}"))}
    return environment.get_template("study.toml.j2").render(
        found=found,
        train=_relative(train, folder),
        test=test and _relative(test, folder),
        holdout=_HOLDOUT,
        options=options,
        inputs=[_describe(name, columns[name], log.units) for name in inputs],
        outputs=[_describe(name, columns[name], log.units) for name in outputs],
        disturbances=[
            _describe(name, columns[name], log.units) | {"daily": _is_daily(columns[name], log)}
            for name in disturbances
        ],
        loops=_pairing(log, inputs, outputs),
        steps=min(_STEPS, max(len(log) // found.suggested_multiple - 1, 1)),
    )


def write_project(folder: Path, study: str | None) -> None:
    """Write the templates and the study, or their example study. No file is overwritten."""
    templates = next(path for path in _FOLDERS if path.is_dir())
    sources = [*templates.glob("*.py"), templates / "study.toml"]
    for source in sources:
        if (folder / source.name).exists():
            raise ValueError(f"{folder / source.name} exists already; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        shutil.copyfile(source, folder / source.name)
    if study is not None:
        (folder / "study.toml").write_text(study, encoding="utf-8")


def _moves(values: np.ndarray) -> bool:
    return bool(np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf))


def _is_daily(values: np.ndarray, log: Log) -> bool:
    """Whether yesterday tells more than holding a reading for six hours does."""
    if not 4 <= (day := round(_DAY / log.sample_time)) < len(values) / 2:
        return False
    yesterday, held = (np.nanmean((values[lag:] - values[:-lag]) ** 2) for lag in (day, day // 4))
    return bool(yesterday < held)


def _pairing(log: Log, inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, str]:
    """An output for as many inputs as possible, by how closely each output's rises follow each."""
    log = log.resample(log.sample_time * max(len(log) // 500, 1))
    y = log.y[:, [log.outputs.index(name) for name in outputs]]
    signals = np.nan_to_num((z := np.hstack([log.u, y])) - np.nanmean(z, 0)) / (
        np.nanstd(z, 0) + 1e-300
    )
    effects = np.linalg.lstsq(signals[:-1], np.diff(signals[:, -len(outputs) :], axis=0))[0]
    sizes = np.abs(effects[[log.inputs.index(name) for name in inputs]])
    pairs = linear_sum_assignment(sizes / (sizes.max(axis=0) + 1e-300), maximize=True)
    return {inputs[i]: outputs[j] for i, j in zip(*pairs, strict=True)}


def _describe(name: str, values: np.ndarray, units: Mapping[str, str]) -> dict[str, Any]:
    low, quarter, median, high = np.nanpercentile(values, [0, 25, 50, 100]).tolist()
    digits = 3 - int(np.floor(np.log10(high - low)))  # of the range, however far it is from zero
    levels = {"low": low, "quarter": quarter, "median": median, "high": high}
    rounded = {key: round(level, digits) for key, level in levels.items()}
    return {
        "name": name,
        "unit": units.get(name, ""),
        "power": bool(kilowatts(units.get(name, ""))),
        "span": high - low,
        **rounded,
    }


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)
