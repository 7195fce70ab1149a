"""The kinds of model. Each imports its libraries only when it is used.

``pem`` is not in the table below, because ``identify`` fits it to grade every kind.
"""

from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from dmpc_koopman._common import plain
from dmpc_koopman.identify.options import Options
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import Fold
from dmpc_koopman.models.analysis import minimal
from dmpc_koopman.models.model import Model

# A module of this folder, with the functions fit_<module> and try_<module>.
_MODULES = {
    "n4sid": "n4sid",
    "edmd": "edmd",
    "koopman-linear": "koopman",
    "koopman-nonlinear": "koopman",
    "koopman-bilinear": "bilinear",
}


def fit(kind: str, data: Dataset, options: Options, seed: int, report: Report) -> Model:
    """A model of all the data."""
    model, errors = _call("fit", kind, data, options, seed, report)
    if kind == "koopman-linear":
        model = minimal(model)
    notes = {"validation_errors": plain([fold.simulation for fold in errors])} if errors else {}
    return model.noting(seed=seed, options=options.noted(), **notes)


def fit_fold(kind: str, data: Dataset, options: Options, seed: int, fold: Fold) -> Model:
    """A quick fit without the fold's hidden blocks, by which to judge the kind."""
    return _call("try", kind, data, fold, options, seed)


def _call(verb: str, kind: str, *arguments: Any) -> Any:
    """On one thread, so that sums keep their order and a seed repeats its result anywhere."""
    method = getattr(import_module(f"{__package__}.{_MODULES[kind]}"), f"{verb}_{_MODULES[kind]}")
    with threadpool_limits(1):
        return method(*arguments)
