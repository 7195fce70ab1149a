"""The settings of ``QPMPC``."""

from dataclasses import dataclass, field, fields
from typing import Any

from dmpc_koopman._common import suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.qp.solvers import check_solver

FORMS = ("auto", "condensed", "sparse")


@dataclass
class QPSettings(do_mpc.controller.MPCSettings):
    """do-mpc's settings, and these.

    Attributes:
        solver: A name that ``dmpc-koopman solvers`` lists.
        solver_options: Passed to the solver as they are.
        time_limit: Seconds that a solve may take before the previous plan is used.
        form: Whether the states are eliminated ("condensed") or left in ("sparse").
        history: How many of the latest steps ``data`` keeps; None keeps all.
    """

    solver: str = "daqp"
    solver_options: dict[str, Any] = field(default_factory=dict)
    time_limit: float | None = None
    form: str = "auto"
    history: int | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> "QPSettings":
        known = [setting.name for setting in fields(cls)]
        for name in given:
            if name not in known:
                raise ValueError(f"unknown setting {name!r}; {suggestion(name, known)}")
        return cls(**given)

    def check_for_mandatory_settings(self) -> None:
        super().check_for_mandatory_settings()
        check_solver(self.solver)
        if self.form not in FORMS:
            raise ValueError(f"unknown form {self.form!r}; {suggestion(self.form, FORMS)}")
        for name in ("time_limit", "history"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise ValueError(f"{name} must be positive or None, not {value}")
