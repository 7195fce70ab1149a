"""The real template files, edited as a user would edit them."""

import re
import runpy
import shutil
import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, heater_model, random_model

import dmpc_koopman as dk
from dmpc_koopman.control import template_mpc
from dmpc_koopman.study.file.scaffold import write_project
from dmpc_koopman.study.run import cache

RELEASED = ROOT / "tests" / "fixtures" / "templates-0.3"
STOCK = "mpc = do_mpc.controller.MPC(model)"
STEPS = "{{ times = [0, 30, 65], values = [{}, {}, {}] }}".format
STUDY = """
models.m.file = "model.npz"
models.p.file = "plant.npz"
[control]
sample_time = 10
horizon = 8
[inputs.u1]
min = 1.3
max = 11.9
move_cost = 0.05
soft_min = [{ limit = 5.8, cost = 0.456 }]
soft_max = [{ limit = 7.4, cost = 0.456 }]
[inputs.u2]
min = 0.8
max = 11.5
move_cost = 0.05
price = 0.05
[inputs.u3]
min = 0.25
max = 1.0
move_cost = 4.56
price = 0.5
[outputs.T1]
soft_min = [{ limit = 70.5, cost = 0.2 }, { limit = 70, cost = 0.2 }, { limit = 69.5, cost = 0.6 }]
[outputs.T2]
max = 100
setpoint = 83
tracking_cost = 0.02
[outputs.T3]
min = 40
[scenario]
controllers = ["m"]
plants = ["p"]
steps = 8
initial_outputs = { T1 = 69, T2 = 80, T3 = 69 }
"""


def adding(table, line, text=STUDY):
    return text.replace(f"[{table}]\n", f"[{table}]\n{line}\n")


SCHEDULED = (
    re.sub(r"\[inputs.u3][^[]*", f"[disturbances.u3]\nforecast = {STEPS(0.6, 0.8, 0.5)}\n", STUDY)
    .replace("price = 0.05", f"price = {STEPS(0.05, 0.3, 0.01)}")
    .replace("setpoint = 83", f"setpoint = {STEPS(83, 86, 81)}")
    .replace("limit = 5.8", f"limit = {STEPS(5.8, 7, 5)}")
    .replace("max = 11.5", f"max = {STEPS(11.5, 2, 10)}")
    + f"disturbances.u3 = {STEPS(0.7, 0.75, 0.55)}\n"
)


class Project:
    def __init__(self, folder, monkeypatch):
        self.folder = folder
        write_project(folder, None)
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", ["main.py"])
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.syspath_prepend(folder)

    def with_study(self, text, model=None, plant=None):
        (self.folder / "study.toml").write_text(text, "utf-8")
        (model or random_model()).save("model.npz")
        (plant or model or random_model(drift=np.zeros(6))).save("plant.npz")
        return self

    def edit(self, name, old, new):
        text = (self.folder / name).read_text("utf-8")
        assert text.count(old) == 1
        (self.folder / name).write_text(text.replace(old, new), "utf-8")

    def switch_to(self, line):
        """Put a line that the file offers in a comment in the place of the one above it."""
        name = f"template_{line.split()[0]}.py"
        text = (self.folder / name).read_text("utf-8")
        assert f"# {line}" in text
        self.edit(name, re.search(rf"\n    {line.split()[0]} = .*", text)[0], f"\n    {line}")

    def run(self, plot=False):
        with fresh_templates():
            if not plot:
                sys.modules["template_plot"] = NoPlot()
            return runpy.run_path("main.py")

    def moves(self):
        script = self.run()
        assert script["mpc"].data["success"].all()
        return script["simulator"].data["_u"]

    def economic_moves(self):
        """Of the same loop with the package's own model, controller and estimator."""
        with fresh_templates():
            for name in ("template_model", "template_mpc", "template_estimator"):
                sys.modules[name] = Module(runpy.run_path(str(RELEASED / f"{name}.py")))
            sys.modules["template_plot"] = NoPlot()
            script = runpy.run_path("main.py")
        assert type(script["mpc"]) is dk.EconomicMPC
        return script["simulator"].data["_u"]


class Module:
    def __init__(self, names):
        vars(self).update(names)


class NoPlot:
    def template_plot(self, *_):
        return self

    savefig = template_plot


@contextmanager
def fresh_templates():
    def forget():
        for name in [name for name in sys.modules if name.startswith("template_")]:
            del sys.modules[name]

    forget()
    try:
        yield
    finally:
        forget()


@pytest.fixture
def project(tmp_path, monkeypatch):
    return Project(tmp_path, monkeypatch)


def assert_same(moves, expected, tolerance=1e-5):
    assert np.ptp(expected, axis=0).max() > 0.1
    np.testing.assert_allclose(moves, expected, atol=tolerance)


@pytest.mark.slow
def test_the_example_reaches_its_limits_with_each_line_that_it_offers(project):
    script = project.run(plot=True)
    assert script["y_next"][0, 0] == pytest.approx(72.5, abs=0.3)
    assert script["y_next"][2, 0] == pytest.approx(73, abs=0.5)
    assert (project.folder / "closed_loop.png").exists()
    T1, T2 = script["figure"].axes[:2]
    assert [line.get_ydata()[0] for line in T1.lines[2:]] == [72.5, 72]
    assert T2.get_title("right") == "Hard limit at 100"

    free = script["simulator"].data["_u"]
    for name, kind in (("koopman", "linear"), ("plant", "nonlinear")):  # spares reading the data
        script["study"].model(name, "results").save(f"{name}.npz")
        settings = f'kind = "koopman-{kind}", latent_size = 12, steps = 300'
        project.edit("study.toml", settings, f'file = "{name}.npz"')
    project.edit("study.toml", "steps = 120", "steps = 6")
    assert_same(free[:6], project.economic_moves())
    project.switch_to(STOCK)
    assert_same(project.moves(), free[:6], 1e-3)

    for start in ("first =", "share =", "mpc.set_nl_cons(", "lterm +="):
        project.edit("template_mpc.py", f"# {start}", start)
    stock = project.moves()
    assert (stock[:, 0] < free[:6, 0]).all()
    project.switch_to('mpc = dk.TemplateMPC(model, study, solver="osqp")')
    assert_same(project.moves(), stock, 2e-3)
    pytest.importorskip("gurobipy")
    project.switch_to('mpc = dk.TemplateMPC(model, study, solver="gurobipy")')
    assert_same(project.moves(), stock, 1e-3)


@pytest.mark.parametrize(
    "line",
    [
        None,
        STOCK,
        'mpc = dk.TemplateMPC(model, study, solver="osqp")',
        'mpc = dk.TemplateMPC(model, study, solver="gurobipy")',
        'estimator = dk.Estimator(model, study, kind="ekf")',
        'estimator = dk.Estimator(model, study, kind="mhe")',
    ],
)
@pytest.mark.parametrize("study", [STUDY, SCHEDULED], ids=["constant", "scheduled"])
def test_each_changed_line_gives_the_moves_of_economic_mpc(project, study, line):
    if "gurobipy" in str(line):
        pytest.importorskip("gurobipy")
    project.with_study(study)
    if line:
        project.switch_to(line)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the template")
        assert_same(project.moves(), project.economic_moves(), 1e-3 if line else 1e-5)


def integrator():
    return random_model(A=np.diag([1, 0.9, 0.8, 0.7, 0.6, 0.5]))


def bilinear():
    return random_model(
        kind="koopman-bilinear", N=np.random.default_rng(0).normal(0, 0.01, (3, 6, 6))
    )


def delayed():
    """The last state is a shift register of u3."""
    A, B = (np.array(matrix) for matrix in (random_model().A, random_model().B))
    A[:, -1], B[:, -1] = B[:, -1], 0
    A[-1], B[-1] = 0, [0, 0, 1]
    return random_model(A=A, B=B, drift=np.zeros(6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [lambda: random_model(nonlinear=True), bilinear, integrator, delayed]
)
def test_every_kind_of_model_gives_the_moves_of_economic_mpc(project, model):
    project.with_study(STUDY, model())
    assert_same(project.moves(), project.economic_moves())
    project.edit("study.toml", "horizon = 8", 'horizon = 8\nsolver = "ipopt"')
    project.switch_to(STOCK)
    assert_same(project.moves(), project.economic_moves(), 1e-3)


@pytest.mark.slow
def test_any_mpc_stays_in_the_logged_range(project):
    model = random_model()
    mean, scale = model.input_scaler.mean, model.input_scaler.scale
    narrow = replace(model.input_scaler, low=mean - 0.3 * scale, high=mean + 0.3 * scale)
    project.with_study(
        adding("control", "stay_in_logged_range = true"), replace(model, input_scaler=narrow)
    )
    expected = project.economic_moves()
    assert np.max(np.abs(expected - mean) / scale) == pytest.approx(0.33)
    assert_same(project.moves(), expected, 1e-4)
    project.switch_to(STOCK)
    assert_same(project.moves(), expected, 1e-3)


UNWRITTEN = {
    "control.blocks": adding("control", "blocks = [1, 3]"),
    "inputs.u3.rate_limit": adding("inputs.u3", "rate_limit = 0.02"),
    "outputs.T1.probability": adding("outputs.T1", "probability = 0.9"),
    "derived": STUDY + f"[derived.both]\nsum = {{ u1 = 1, u2 = 1 }}\nmax = {STEPS(9, 8, 9)}",
    "inputs.u1.peak": adding("inputs.u1", "peak = { cost = 5, period = 50 }"),
    "inputs.u2.total": adding("inputs.u2", "total = { min = 35, period = 50 }"),
    "inputs.u2.sell_price": adding("inputs.u2", "sell_price = 0").replace("min = 0.8", "min = -5"),
    "outputs.T1.soft_min": STUDY.replace("cost = 0.6", f"cost = {STEPS(0.6, 3, 0.3)}"),
}


@pytest.mark.parametrize("key", UNWRITTEN)
def test_what_is_not_written_out_is_added_with_a_notice_or_refused(project, key):
    project.with_study(UNWRITTEN[key])
    with pytest.warns(UserWarning, match=f"does not write out {key};"):
        assert_same(project.moves(), project.economic_moves())
    project.switch_to(STOCK)
    with pytest.raises(ValueError, match=f"does not write out {key}, and this MPC would ignore"):
        project.run()


@pytest.mark.slow
@pytest.mark.parametrize("key", ["inputs.u3.rate_limit", "derived", "inputs.u1.peak"])
def test_it_is_added_for_a_nonlinear_model_too(project, key):
    project.with_study(UNWRITTEN[key], random_model(nonlinear=True))
    with pytest.warns(UserWarning, match="does not write out"):
        assert_same(project.moves(), project.economic_moves(), 1e-4)


def test_a_key_of_a_later_version_counts_as_not_written_out():
    study = dk.load_study(ROOT / "templates" / "study.toml")

    class Later(type(study.inputs["u1"])):
        wear: float = 0.0

    for wear, expected in ((0, []), (1, ["inputs.u1.wear"])):
        later = study.model_copy(update={"inputs": {"u1": Later(wear=wear)}})
        assert list(template_mpc._unwritten(later)) == expected


EDITS = {  # a change to template_mpc.py, and the change to the study that it equals
    "price": (
        ("lterm += signal.price *", "lterm += 0 * signal.price *"),
        (r"\nprice = .*", ""),
    ),
    "move cost": (
        ("signals[name].move_cost", "4.56"),
        ("move_cost = 0.05", "move_cost = 4.56"),
    ),
    "bound": (
        ("= signals[name].max", '= 5 if name == "u2" else signals[name].max'),
        ("11.5, 2, 10", "5, 2, 5"),
    ),
    "no slack": (
        ("for tier in signal.soft_min:", "for tier in ():"),
        (r"\nsoft_min = .*", ""),
    ),
    "own cost": (
        ("    # Your own", '    lterm += ca.fmax(69.5 - signals["T3"].value, 0)\n    # Your own'),
        ("min = 40", "min = 40\nsoft_min = [{ limit = 69.5, cost = 1 }]"),
    ),
    "own constraint": (
        (
            "    # Your own",
            '    mpc.set_nl_cons("own", signals["T2"].value, ub=81)\n    # Your own',
        ),
        ("max = 100", "max = 81"),
    ),
}


@pytest.mark.filterwarnings("ignore:the template does not write")
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_takes_effect_also_beside_what_is_not_written_out(project, edit):
    study = adding("inputs.u2", "rate_limit = 1.5", SCHEDULED)
    before = project.with_study(study).moves()
    project.edit("template_mpc.py", *EDITS[edit][0])
    edited = project.moves()
    assert np.abs(edited - before).max() > 0.01
    project.with_study(re.sub(*EDITS[edit][1], study))
    assert_same(edited, project.economic_moves(), 1e-4)


def test_an_edited_bound_holds_on_stock_do_mpc_beside_a_schedule(project):
    project.with_study(SCHEDULED).switch_to(STOCK)
    project.edit("template_mpc.py", *EDITS["bound"][0])
    edited = project.moves()
    assert edited[:, 1].max() <= 5 + 1e-6
    assert edited[3:7, 1].max() == pytest.approx(2)
    project.with_study(re.sub(*EDITS["bound"][1], SCHEDULED))
    assert_same(edited, project.economic_moves(), 1e-3)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_edited_model_reaches_the_controller_and_the_estimator(project, nonlinear):
    model, plant = random_model(nonlinear=nonlinear), random_model(1)
    before = project.with_study(STUDY, model, plant).moves()
    project.edit("template_model.py", "koopman.step(z, u)", "koopman.step(z, u) + 0.02")
    project.edit(
        "template_model.py",
        "    model.setup",
        '    model.set_expression("sum", ca.sum1(u))\n    model.setup',
    )
    script = project.run()
    edited = script["simulator"].data["_u"]
    assert np.abs(edited - before).max() > 0.01
    for part in ("mpc", "estimator"):
        np.testing.assert_allclose(script[part].data["_aux", "sum"].ravel(), edited.sum(axis=1))
    project.with_study(STUDY, random_model(nonlinear=nonlinear, drift=model.drift + 0.02), plant)
    assert_same(edited, project.economic_moves())


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "model",
            "    model.setup",
            '    model.set_variable("_p", "k")\n    model.setup',
            "no _z, _p",
        ),
        ("model", "for name in model.inputs", "for name in model.inputs[::-1]", "inputs must"),
        ("model", "model.D @ d", "model.D @ d + u", "only on the states"),
        (
            "mpc",
            "    mpc.setup",
            "    mpc.settings.n_horizon = 5\n    mpc.setup",
            "follow the study",
        ),
        ("mpc", "dk.TemplateMPC(model, study)", "dk.EconomicMPC(model, study)", "TemplateMPC"),
    ],
)
def test_an_edit_that_cannot_take_effect_is_refused(project, name, old, new, message):
    project.with_study(STUDY).edit(f"template_{name}.py", old, new)
    with pytest.raises(ValueError, match=message):
        project.run()


def test_an_update_reaches_the_written_terms(project):
    project.with_study(STUDY)
    update = 'mpc.update("u3", price=3)\nmpc.update("T2", setpoint=86)\nmpc.u0 = u0'
    project.edit("main.py", "mpc.u0 = u0", update)
    assert_same(project.moves(), project.economic_moves())


@pytest.mark.slow
@pytest.mark.parametrize("kept", ["*.py", "main.py", "template_model.py", "template_mpc.py"])
def test_the_released_files_work_beside_the_new_ones(project, kept):
    project.with_study(SCHEDULED.replace("disturbances.u3 =", "#"))
    expected = project.economic_moves()
    for path in RELEASED.glob(kept):
        shutil.copy(path, project.folder)
    assert_same(project.moves(), expected)


@pytest.mark.slow
def test_a_trained_model_is_reused_unless_its_data_or_settings_changed(project, monkeypatch):
    def write_log(seed):
        power = np.repeat(np.random.default_rng(seed).uniform(0, 100, 12), 10)
        rows = np.column_stack([np.arange(120), power, heater_model().simulate(power, [20])])
        np.savetxt("log.csv", rows, delimiter=",", header="time,power,T", comments="")

    (project.folder / "study.toml").write_text("""
        data.train = ["log.csv"]
        control = { sample_time = 1, horizon = 5 }
        inputs.power = { min = 0, max = 100, price = 0.01 }
        outputs.T.soft_min = [{ limit = 40, cost = 5 }]
        models.m = { kind = "n4sid", order = 1, grade = false }
        scenario = { controllers = ["m"], plants = ["m"], steps = 3, plausible = 3 }
    """)
    write_log(0)
    dk.run_study(dk.load_study("study.toml"), "results/study", workers=1, progress=False)
    trained, train = [], cache.study_model
    monkeypatch.setattr(cache, "study_model", lambda *a, **k: trained.append(1) or train(*a, **k))

    def trainings():
        project.run()
        return len(trained)

    project.edit("study.toml", "price = 0.01", "price = 0.02")
    assert trainings() == 0
    write_log(1)
    assert (trainings(), trainings()) == (1, 1)
    project.edit("study.toml", "grade = false", "grade = false, seed = 1")
    assert trainings() == 2


@pytest.mark.slow
def test_the_templates_bring_the_pasteuriser_to_its_limits(tmp_path, monkeypatch):
    """On the paper's horizon, with the pasteuriser's equations as the plant."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "templates")
    monkeypatch.setattr(sys, "argv", ["main.py", str(ROOT / "tests/pasteuriser_cold_start.toml")])
    with fresh_templates():
        script = runpy.run_path(str(ROOT / "templates" / "main.py"))
    data = script["mpc"].data
    assert data["_u"].shape == (120, 3)
    assert data.prediction(("_aux", "T1")).shape == (1, 60, 1)
    np.testing.assert_allclose(script["y_next"][2], 73, atol=0.3)
    assert (tmp_path / "closed_loop.png").exists()
