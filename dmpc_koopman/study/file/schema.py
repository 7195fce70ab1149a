"""The tables of a study file. ``problem.specification`` holds those that a controller needs."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    model_validator,
)

from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.identify.knowledge import check_known
from dmpc_koopman.identify.options import check_options
from dmpc_koopman.problem.schedule import ever_above, schedules
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.toml_table import File, Table, require_defined
from dmpc_koopman.problem.unit_parsing import Translator
from dmpc_koopman.problem.units import Seconds
from dmpc_koopman.simulation.builtin import BUILT_IN
from dmpc_koopman.simulation.scenario import LOGGED, PERFECT, Scenario
from dmpc_koopman.study.file.live_schema import Live
from dmpc_koopman.study.file.scenario_units import with_plain_scenario

Files = Annotated[tuple[File, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
# Models and plants give their names to files.
Name = Annotated[str, StringConstraints(pattern=r"^\w[\w .+-]*$", max_length=60)]


class StepTests(Table):
    """Step tests on a plant of equations, in place of logs: one to train and one to test."""

    plant: str
    duration: Seconds = Field(3600, gt=0)
    sample_time: Seconds | None = Field(None, gt=0)
    hold: Seconds | None = Field(None, gt=0)  # the typical time between an input's steps
    seed: int = Field(0, ge=0)


class Data(Table, ReadOptions):
    """The logs, and the options of ``read_log`` for all of them."""

    train: Files = ()
    test: Files = ()
    holdout: float = Field(0.0, ge=0, le=0.5)  # the share at each training log's end to test on
    step_tests: StepTests | None = None

    @property
    def reading(self) -> dict[str, Any]:
        return {
            key: getattr(self, key) for key in self.model_fields_set & {*ReadOptions.model_fields}
        }

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.train) == bool(self.step_tests):
            raise ValueError("give either train, a list of logs, or [data.step_tests]")
        if both := {path.resolve() for path in self.train} & {path.resolve() for path in self.test}:
            raise ValueError(
                f"{both.pop().name} is in both train and test; use holdout to split it"
            )
        return self


class ModelSpec(BaseModel):
    """A model to identify, with further keys as the options of its kind, or one from a file."""

    model_config = ConfigDict(extra="allow", frozen=True)

    kind: str = "auto"
    label: str = ""
    seed: int = Field(0, ge=0)
    file: File | None = None

    @property
    def options(self) -> dict[str, Any]:
        return self.model_extra or {}

    @model_validator(mode="after")
    def _known_options(self) -> Self:
        check_options(self.kind, self.options)
        if self.file and (self.options or self.model_fields_set & {"kind", "seed"}):
            raise ValueError("a model from a file takes only a label; remove the other keys")
        return self


class PlantSpec(Table):
    """A plant of equations: a built-in one, or the do-mpc model that a Python file builds."""

    builtin: str | None = None
    file: File | None = None
    function: str = "template_model"
    state: tuple[float, ...] | None = None  # a usual one, near which the plant starts
    parameters: dict[str, float] = Field(default_factory=dict)
    label: str = ""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.builtin is None) == (self.file is None):
            raise ValueError("give either builtin, a plant's name, or file, a Python file")
        if self.builtin is not None:
            require_defined("builtin", [self.builtin], BUILT_IN)
            for key in self.model_fields_set & {"function", "state"}:
                raise ValueError(f"{key} is for a plant from a file; remove it")
        return self


class StudyTables(Problem):
    """All the tables, checked against each other."""

    version: Literal[1] = 1
    title: str = "Study"
    data: Data | None = None
    known: dict[str, dict[str, Any]] = Field(default_factory=dict)
    models: dict[Name, ModelSpec] = Field(default_factory=dict)
    baselines: dict[Name, Baseline] = Field(default_factory=dict)
    plants: dict[Name, PlantSpec] = Field(default_factory=dict)
    scenario: Scenario | None = None
    live: Live | None = None

    @property
    def reference(self) -> str:
        """The model that gives typical values: the first controller's, or else the first."""
        controllers = self.scenario.controllers if self.scenario else ()
        return next(name for name in (*controllers, *self.models) if name in self.models)

    @property
    def origin(self) -> datetime | None:
        """Without a dated schedule, time 0 is the start of the scenario."""
        if self._date or any(schedule.start for _, schedule in schedules(self.tables)):
            return super().origin
        start = self.scenario and self.scenario.start
        return start if isinstance(start, datetime) else None

    @classmethod
    def _translated(cls, tables: dict[str, Any], translator: Translator) -> dict[str, Any]:
        return with_plain_scenario(super()._translated(tables, translator), translator)

    @model_validator(mode="after")
    def _baselines_fit(self) -> Self:
        for name, baseline in self.baselines.items():
            if name in (*self.models, PERFECT, LOGGED):
                raise ValueError(f"baselines.{name}: another controller has that name; rename it")
            require_defined(f"baselines.{name}.inputs", baseline.inputs, self.inputs)
            for moved, inner in baseline.inputs.items():
                read = [loop.output for loop in inner.chain() if loop.output]
                require_defined(
                    f"baselines.{name}.inputs.{moved}.output", read, [*self.outputs, *self.derived]
                )
        if self.scenario and self.scenario.replay and LOGGED in self.models:
            raise ValueError(f"models.{LOGGED}: in a replay that is the logged operation's name")
        return self

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        equations = [*self.plants, *BUILT_IN]
        if self.live:
            self.live.check(self)
        check_known(self.known, self.model_inputs, list(self.outputs))
        if PERFECT in self.models:
            raise ValueError(f"models.{PERFECT}: that name is the perfect-model controller's")
        for name in self.plants.keys() & self.models.keys():
            raise ValueError(f"plants.{name}: a model has that name too; rename one")
        if self.data and self.data.step_tests:
            require_defined("data.step_tests.plant", [self.data.step_tests.plant], equations)
        if scenario := self.scenario:
            controllers = [*self.models, *self.baselines, *([LOGGED] if scenario.replay else [])]
            for key, names, known in (
                ("controllers", scenario.controllers, controllers),
                ("plants", scenario.plants, [*self.models, *equations]),
                ("initial_outputs", scenario.initial_outputs, self.outputs),
                ("initial_inputs", scenario.initial_inputs, self.inputs),
                ("disturbances", scenario.disturbances, self.disturbances),
                ("noise", scenario.noise, self.outputs),
                ("faults.input", [fault.input for fault in scenario.faults], self.inputs),
                (
                    "dropouts.output",
                    [dropout.output for dropout in scenario.dropouts],
                    self.outputs,
                ),
                ("upsets.signal", [upset.signal for upset in scenario.upsets], self.named),
            ):
                require_defined(f"scenario.{key}", names, known)
        return self

    @model_validator(mode="after")
    def _known_faults_can_be_pinned(self) -> Self:
        for i, fault in enumerate(self.scenario.faults if self.scenario else ()):
            spec, value = self.inputs[fault.input], fault.stuck_at
            if fault.known and (ever_above(spec.min, value) or ever_above(value, spec.max)):
                raise ValueError(
                    f"scenario.faults[{i}]: a known fault pins {fault.input} at {value:g}, which "
                    "is outside its min and max; widen them, or remove known"
                )
        return self
