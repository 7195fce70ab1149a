"""The kinds of model. Each imports its libraries only when it is used.

``pem`` is not in the table below, because ``identify`` fits it whatever kind is asked for.
"""

from dataclasses import asdict
from importlib import import_module

from dmpc_koopman._common import plain
from dmpc_koopman.identify.options import Options
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import Fit
from dmpc_koopman.models.analysis import minimal

# A module of this folder, whose function fit_<module> takes (data, options, seed, report).
_MODULES = {
    "n4sid": "n4sid",
    "edmd": "edmd",
    "koopman-linear": "koopman",
    "koopman-nonlinear": "koopman",
    "koopman-bilinear": "bilinear",
}


def fit(kind: str, data: Dataset, options: Options, seed: int, report: Report) -> Fit:
    """On one thread, so that sums keep their order and a seed repeats its result anywhere."""
    from threadpoolctl import threadpool_limits

    method = getattr(import_module(f"{__package__}.{_MODULES[kind]}"), f"fit_{_MODULES[kind]}")
    with threadpool_limits(1):
        model, errors = method(data, options, seed, report)
    if kind == "koopman-linear":
        model = minimal(model)
    notes = {"validation_errors": plain([fold.simulation for fold in errors])} if errors else {}
    return Fit(model.noting(seed=seed, options=plain(asdict(options)), **notes), errors)
