"""The tables of a study file. ``control.problem`` holds those that a controller needs."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationInfo,
    model_validator,
)

from dmpc_koopman._common import suggestion
from dmpc_koopman.control.problem import Problem, Table
from dmpc_koopman.identify.options import check_options
from dmpc_koopman.simulation.builtin import BUILT_IN
from dmpc_koopman.simulation.scenario import PERFECT, Scenario

if TYPE_CHECKING:
    from dmpc_koopman.models.model import Model
    from dmpc_koopman.simulation.plant import Plant


def _beside_study(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


File = Annotated[Path, AfterValidator(_beside_study)]
Files = Annotated[tuple[File, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
# Models and plants give their names to files.
Name = Annotated[str, StringConstraints(pattern=r"^\w[\w .+-]*$", max_length=60)]


class StepTests(Table):
    """Step tests on a plant of equations, in place of logs: one to train and one to test."""

    plant: str
    duration: float = Field(3600, gt=0)
    sample_time: float | None = Field(None, gt=0)
    hold: float | None = Field(None, gt=0)  # the typical time between an input's steps
    seed: int = Field(0, ge=0)


class Data(Table):
    train: Files = ()
    test: Files = ()
    step_tests: StepTests | None = None
    time: str = "time"
    sample_time: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.train) == bool(self.step_tests):
            raise ValueError("give either train, a list of logs, or [data.step_tests]")
        return self


class ModelSpec(BaseModel):
    """A model to identify. Further keys are options of its kind."""

    model_config = ConfigDict(extra="allow", frozen=True)

    kind: str = "auto"
    label: str = ""
    seed: int = Field(0, ge=0)

    @property
    def options(self) -> dict[str, Any]:
        return self.model_extra or {}

    @model_validator(mode="after")
    def _known_options(self) -> Self:
        check_options(self.kind, self.options)
        return self


class PlantSpec(Table):
    """A plant of equations."""

    builtin: str
    label: str = ""
    parameters: dict[str, float] = Field(default_factory=dict)


class Study(Problem):
    """A whole study. Only ``inputs``, ``outputs`` and ``control`` are needed for a controller."""

    version: Literal[1] = 1
    title: str = "Study"
    currency: str = ""
    data: Data | None = None
    models: dict[Name, ModelSpec] = Field(default_factory=dict)
    plants: dict[Name, PlantSpec] = Field(default_factory=dict)
    scenario: Scenario | None = None

    @property
    def default_hold(self) -> float:
        """Seconds between the steps of a test: a quarter of the controller's horizon."""
        return max(self.control.horizon / 4, 1) * self.control.sample_time

    def model(self, name: str) -> "Model":
        """Identify the model of the table ``[models.<name>]`` from the study's data."""
        from dmpc_koopman.study import sources  # which needs do-mpc, as reading a file does not

        _require("model", [name], self.models)
        return sources.study_model(self, name, sources.study_logs(self)[0], progress=True)

    def plant(self, name: str) -> "Plant":
        """A plant, with a do-mpc ``model``, ``initial_state(y0)`` and its sensors' ``noise``."""
        from dmpc_koopman.study import sources

        _require("plant", [name], [*self.models, *self.plants, *BUILT_IN])
        learned = {name: self.model(name)} if name in self.models else {}
        return sources.study_plant(self, name, learned)

    def plant_spec(self, name: str) -> PlantSpec:
        """A plant of equations, named by its table or as a built-in one."""
        return self.plants.get(name) or PlantSpec(builtin=name)

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        equations = [*self.plants, *BUILT_IN]
        if PERFECT in self.models:
            raise ValueError(f"models.{PERFECT}: that name is the perfect-model controller's")
        for name, plant in self.plants.items():
            _require(f"plants.{name}.builtin", [plant.builtin], BUILT_IN)
            if name in self.models:
                raise ValueError(f"plants.{name}: a model has that name too; rename one")
        if self.data and self.data.step_tests:
            _require("data.step_tests.plant", [self.data.step_tests.plant], equations)
        if scenario := self.scenario:
            _require("scenario.controllers", scenario.controllers, self.models)
            _require("scenario.plants", scenario.plants, [*self.models, *equations])
            _require("scenario.initial_outputs", scenario.initial_outputs, self.outputs)
            _require("scenario.initial_inputs", scenario.initial_inputs, self.inputs)
            _require("scenario.faults.input", [f.input for f in scenario.faults], self.inputs)
        return self


def _require(key: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{key}: {name!r} is not defined; {suggestion(name, known)}")
