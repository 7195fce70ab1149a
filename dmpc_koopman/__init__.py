"""From plant logs to economic model predictive control with do-mpc and CasADi.

Names are imported when they are first used, so that loading and exporting a model needs neither
torch, do-mpc nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmpc_koopman.identify import identify  # now, so that it shadows the folder of that name

if TYPE_CHECKING:
    from dmpc_koopman.control.controller import Controller as Controller
    from dmpc_koopman.control.economics.mpc import EconomicMPC as EconomicMPC
    from dmpc_koopman.control.estimation.estimator import Estimator as Estimator
    from dmpc_koopman.control.estimation.horizon_errors import score_horizon as score_horizon
    from dmpc_koopman.control.offset_free import OffsetFreeModel as OffsetFreeModel
    from dmpc_koopman.control.template_model import TemplateModel as TemplateModel
    from dmpc_koopman.control.template_mpc import TemplateMPC as TemplateMPC
    from dmpc_koopman.data.log import Log as Log
    from dmpc_koopman.data.log import LogWarning as LogWarning
    from dmpc_koopman.data.read import read_log as read_log
    from dmpc_koopman.embedded.export import export_controller as export_controller
    from dmpc_koopman.export.dompc import to_do_mpc as to_do_mpc
    from dmpc_koopman.export.files import export_model as export_model
    from dmpc_koopman.export.functions import to_casadi as to_casadi
    from dmpc_koopman.export.importing import build_model as build_model
    from dmpc_koopman.export.importing import from_system as from_system
    from dmpc_koopman.export.linear import to_control as to_control
    from dmpc_koopman.export.torch_graph import torch_to_casadi as torch_to_casadi
    from dmpc_koopman.identify.scoring import score as score
    from dmpc_koopman.models.analysis import analyse as analyse
    from dmpc_koopman.models.evidence import ModelWarning as ModelWarning
    from dmpc_koopman.models.model import Model as Model
    from dmpc_koopman.models.model import load_model as load_model
    from dmpc_koopman.models.responses import step_responses as step_responses
    from dmpc_koopman.problem.schedule import Schedule as Schedule
    from dmpc_koopman.qp.mpc import QPMPC as QPMPC
    from dmpc_koopman.runner import run_study as run_study
    from dmpc_koopman.study.file.loading import Study as Study
    from dmpc_koopman.study.file.loading import load_study as load_study

__version__ = "0.3.0"

_HOMES = {
    "Controller": "control.controller",
    "EconomicMPC": "control.economics.mpc",
    "Estimator": "control.estimation.estimator",
    "Log": "data.log",
    "LogWarning": "data.log",
    "Model": "models.model",
    "ModelWarning": "models.evidence",
    "OffsetFreeModel": "control.offset_free",
    "QPMPC": "qp.mpc",
    "Schedule": "problem.schedule",
    "Study": "study.file.loading",
    "TemplateMPC": "control.template_mpc",
    "TemplateModel": "control.template_model",
    "analyse": "models.analysis",
    "build_model": "export.importing",
    "export_controller": "embedded.export",
    "export_model": "export.files",
    "from_system": "export.importing",
    "load_model": "models.model",
    "load_study": "study.file.loading",
    "read_log": "data.read",
    "run_study": "runner",
    "score": "identify.scoring",
    "score_horizon": "control.estimation.horizon_errors",
    "step_responses": "models.responses",
    "to_casadi": "export.functions",
    "to_control": "export.linear",
    "to_do_mpc": "export.dompc",
    "torch_to_casadi": "export.torch_graph",
}

__all__ = ["identify"]
__all__.extend(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
