"""Labelled values give what the arrays in the right order give, or are refused."""

from collections import namedtuple
from dataclasses import replace
from datetime import datetime

import control
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import heater_model, paper_study, random_model

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.simulation.plant import Plant

INPUTS, OUTPUTS = ["heater", "fan", "wind"], ["T1", "T2", "T3"]
U, Y = np.array([5.0, 7.0, 0.5]), np.array([68.0, 80.0, 73.0])
MODEL = random_model(inputs=INPUTS)
STUDY = dk.Study(
    inputs={name: {"min": 0, "max": 12, "move_cost": 1} for name in ("fan", "heater")},
    disturbances={"wind": {}},
    outputs={name: {"setpoint": 75, "tracking_cost": 1} for name in OUTPUTS[::-1]},
    control={"sample_time": 10, "horizon": 5},
)
SAMPLES = U + np.random.default_rng(0).normal(size=(8, 3)) / 10
FRAME = pd.DataFrame(SAMPLES, columns=INPUTS)

VECTORS = {
    "dict": dict,
    "series": pd.Series,
    "row": lambda named: pd.DataFrame([named]),
    "column": lambda named: pd.Series(named).to_frame("value"),
    "named tuple": lambda named: namedtuple("Row", named)(**named),
    "record": lambda named: pd.DataFrame([named]).to_records(index=False)[0],
}
TABLES = {
    "frame": lambda frame: frame,
    "dict of lists": lambda frame: frame.to_dict("list"),
    "dict of series": lambda frame: frame.to_dict("series"),
    "rows": lambda frame: frame.to_dict("records"),
    "records": lambda frame: frame.to_records(index=False),
    "arrow": pa.table,
}


def controlled(give):
    controller = dk.Controller(MODEL, STUDY)
    y, u, w = give(OUTPUTS, Y), give(INPUTS[:2], U[:2]), give(INPUTS[2:], U[2:])
    controller.observe(y, u, disturbances=w)
    return controller.step(y, u, disturbances=w)


def estimated(give):
    estimator = dk.Estimator(dk.OffsetFreeModel(MODEL, STUDY), STUDY)
    estimator.start(give(OUTPUTS, Y), give(INPUTS, U))
    return estimator.make_step(give(OUTPUTS, Y + 1), give(INPUTS, U))


def imported(give):
    system = control.ss(0.5 * np.eye(3), np.eye(3), np.eye(3), 0, 1)
    at = {"u0": give(INPUTS, U), "y0": give(OUTPUTS, Y)}
    return dk.from_system(system, inputs=INPUTS, outputs=OUTPUTS, **at).simulate(SAMPLES, Y)


def own_model():
    model = do_mpc.model.Model("discrete")
    u = model.set_variable("_u", "u")
    states = [model.set_variable("_x", name) for name in ("a", "b")]
    for name, state in zip("ab", states, strict=True):
        model.set_rhs(name, state / 2 + u)
        model.set_meas(name.upper(), state)
    model.setup()
    return model


def solved(give):
    mpc = dk.QPMPC(model := own_model(), n_horizon=3, t_step=1)
    mpc.set_objective(model.x["a"] ** 2, model.x["a"] ** 2)
    mpc.set_rterm(u=1)
    mpc.setup()
    return mpc.make_step(give(["a", "b"], [1.0, 5.0]))


CALLS = {
    "controller": controlled,
    "estimator": estimated,
    "from_system": imported,
    "qpmpc": solved,
    "encode": lambda give: MODEL.encode(give(OUTPUTS, Y)),
    "step": lambda give: MODEL.step(MODEL.encode(Y), give(INPUTS, U)),
    "step_matrices": lambda give: MODEL.step_matrices(give(INPUTS, U))[1],
    "eigenfunctions": lambda give: dk.analyse(MODEL).eigenfunctions(give(OUTPUTS, Y)),
    "step_responses": lambda give: (
        dk.step_responses(random_model(nonlinear=True, inputs=INPUTS), give(INPUTS, U)).gain.value
    ),
    "built-in plant": lambda give: (
        paper_study().plant("pasteuriser").initial_state(give(OUTPUTS, Y))
    ),
    "own plant": lambda give: Plant.own(own_model(), {}, None).initial_state(give("AB", [1, 5])),
    "arranged plant": lambda give: (
        Plant.learned(MODEL).arranged(INPUTS, OUTPUTS[1:]).initial_state(give(OUTPUTS[1:], Y[1:]))
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.slow
def test_values_in_another_order_are_matched_by_name(call):
    right = np.ravel(CALLS[call](lambda _, values: np.array(values)))
    for form in VECTORS.values():
        found = CALLS[call](lambda n, v, form=form: form(dict(zip(n[::-1], v[::-1], strict=True))))
        np.testing.assert_allclose(np.ravel(found), right, atol=1e-9)
    by_position = CALLS[call](lambda _, values: pd.Series(values))
    np.testing.assert_allclose(np.ravel(by_position), right, atol=1e-9)


@pytest.mark.parametrize("form", TABLES)
def test_columns_in_another_order_are_matched_by_name(form):
    table = TABLES[form](FRAME[INPUTS[::-1]])
    np.testing.assert_array_equal(MODEL.simulate(table, Y), MODEL.simulate(SAMPLES, Y))
    log = dk.Log(u=table, y=np.ones(8), inputs=INPUTS, sample_time=10)
    np.testing.assert_array_equal(log.u, SAMPLES)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ({"T1": 1, "T2": 2}, "y lacks T3"),
        ({"T1": 1, "T2": 2, "T33": 3}, "unknown name 'T33'; did you mean 'T3'"),
        ({"T1": 1, "T2": 2, "T3": 3, "fan": 4}, "unknown name 'fan'"),
        (pd.Series(U, INPUTS), "unknown name 'heater'"),
        (pd.Series([1, 2, 3, 4], [*OUTPUTS, "T1"]), "T1 more than once"),
        ({"T1 [°F]": 1, "T2": 2, "T3": 3}, "T1 is in °C"),
    ],
)
def test_names_that_do_not_fit_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        dk.Controller(MODEL, STUDY).step(y, disturbances=[0.5])


def test_a_label_may_carry_its_unit_and_a_reading_may_be_missing():
    controller, plain = dk.Controller(MODEL, STUDY), dk.Controller(MODEL, STUDY)
    y = pd.Series({"T3": None, "t2": 80, "T1 [°C]": 68}, dtype="Float64")
    u = controller.step(y, disturbances={"wind": 0.5})
    assert u == pytest.approx(plain.step([68, 80, np.nan], disturbances=[0.5]))


def test_signals_without_names_and_renamed_columns_are_read_by_position_with_a_warning():
    with pytest.warns(dk.LogWarning, match=r"pass inputs=\['heater', 'fan', 'wind'\] to keep"):
        log = dk.Log(u=FRAME, y=FRAME["fan"], sample_time=10)
    assert (log.inputs, log.outputs) == (["u1", "u2", "u3"], ["y1"])
    with pytest.warns(UserWarning, match="read by position as u1, u2, u3"):
        found = random_model().simulate(FRAME, Y)
    np.testing.assert_array_equal(found, MODEL.simulate(log.u, Y))
    with pytest.warns(UserWarning, match="read by position as a, b, c"):
        renamed = dk.Log(u=FRAME, y=np.ones(8), inputs=["a", "b", "c"], sample_time=10)
    np.testing.assert_array_equal(renamed.u, SAMPLES)


def test_time_stamps_of_samples_must_be_one_step_apart():
    stamped = FRAME.set_index(pd.date_range("2030-01-01 06:00", periods=8, freq="10s"))
    np.testing.assert_array_equal(MODEL.simulate(stamped, Y), MODEL.simulate(SAMPLES, Y))
    log = dk.Log(y=stamped, outputs=INPUTS, sample_time=10)
    assert log.start == replace(log, name="copy").start == datetime(2030, 1, 1, 6)
    for wrong in (stamped[::2], stamped[::-1], stamped.drop(stamped.index[3])):
        with pytest.raises(ValueError, match="a row every 10 s"):
            MODEL.simulate(wrong, Y)
        with pytest.raises(ValueError, match="a row every 10 s"):
            dk.Log(y=wrong, sample_time=10)
    with pytest.raises(ValueError, match="different indexes"):
        MODEL.simulate(stamped.to_dict("series") | {"fan": FRAME["fan"]}, Y)
    with pytest.warns(dk.LogWarning, match="paired by position"):
        dk.Log(u=stamped["fan"][1:], y=stamped["wind"][:-1], sample_time=10)


def test_the_labels_of_an_imported_system_count():
    B = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["x1", "x2"], ["fan", "heater"])
    C = pd.DataFrame([[0.0, 1.0], [1.0, 0.0]], ["H", "T"], ["x1", "x2"])
    names = {"inputs": ["heater", "fan"], "outputs": ["T", "H"]}
    model = dk.build_model(np.zeros((2, 2)), B, C=C, sample_time=1, **names)
    assert model.simulate([[1, 0], [0, 0]], [0, 0])[1] == pytest.approx([2, 4])
    system = control.ss(np.eye(2) / 2, B.values, C.values, 0, 1, inputs=["fan", "heater"])
    with pytest.raises(ValueError, match="give inputs in that order"):
        dk.from_system(system, **names)


def test_the_labels_of_rows_are_not_taken_for_those_of_signals():
    model, power = heater_model(), pd.Series([1.0, 2.0], ["Monday", "Tuesday"], name="power")
    right = model.simulate([1, 2], [20])
    np.testing.assert_array_equal(model.simulate(power, [20]), right)
    np.testing.assert_array_equal(model.simulate(power.to_frame(), [20]), right)
    assert model.encode(pd.DataFrame({"T": [21]}, ["now"])) == model.encode([21])
    assert dk.Log(y=power, sample_time=1).y.shape == (2, 1)
    with pytest.warns(UserWarning, match="labelled T, and is read by position as power"):
        model.simulate(power.rename("T"), [20])


def test_names_may_be_one_level_of_the_labels():
    table = pd.concat({"mean": FRAME[INPUTS[::-1]]}, axis=1)
    np.testing.assert_array_equal(MODEL.simulate(table, Y), MODEL.simulate(SAMPLES, Y))


def test_a_pin_under_the_name_of_another_signal_is_refused():
    controller = dk.Controller(MODEL, STUDY)
    with pytest.raises(ValueError, match=r"its index \(heater\)"):
        controller.pin("fan", pd.Series({"heater": 3}))
    controller.pin("fan", pd.Series({"fan": 3}))
    assert controller.step(Y, disturbances=[0.5])[1] == pytest.approx(3)


def logged(label, unit):
    y = pd.DataFrame({label: [1.0, 2.0]})
    return dk.Log(y=y, outputs=["F"], units={"F": unit}, sample_time=1).y.ravel().tolist()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_label_may_spell_its_unit_in_another_way_or_hold_a_remark():
    assert logged("F [m³/h]", "m3/h") == logged("F [degC]", "°C") == [1, 2]
    with pytest.warns(UserWarning, match="taken to be in"):
        assert logged("F (measured)", "°C") == [1, 2]
    with pytest.raises(ValueError, match="F is in m3/h"):
        logged("F [l/s]", "m3/h")


def test_some_columns_may_be_renamed_while_the_others_keep_their_places():
    with pytest.warns(UserWarning, match="read by position as heater, blower, wind"):
        log = dk.Log(y=FRAME, outputs=["heater", "blower", "wind"], sample_time=10)
    np.testing.assert_array_equal(log.y, SAMPLES)
    with pytest.raises(ValueError, match="unknown name 'fan'"):
        dk.Log(y=FRAME, outputs=["blower", "heater", "wind"], sample_time=10)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_label_of_a_forecast_must_fit_its_signal():
    study = dk.Study(
        currency="EUR",
        inputs={"u": {"unit": "kW", "min": 0, "max": 9, "move_cost": 1}},
        disturbances={"w": {"forecast": 0}},
        outputs={"y1": {}},
        control={"sample_time": 3600, "horizon": 2},
    )
    model = dk.build_model([[0.5]], [[1, 1]], C=[[1]], sample_time=3600, inputs=["u", "w"])
    controller, values = dk.Controller(model, study), pd.Series([1.0, 2.0])
    for key, label, message in (
        ("price", "price [EUR/MWh]", "multiply it by 0.001"),
        ("price", "price [USD/kWh]", "not the study's currency"),
        ("max", "u [MW]", "u is in kW"),
    ):
        for given in (values.rename(label), values.to_frame(label)):
            with pytest.raises(ValueError, match=message):
                controller.update("u", **{key: given})
    with pytest.raises(ValueError, match="another signal"):
        controller.update("u", max=values.to_frame("w"))
    with pytest.warns(UserWarning, match="another signal"):
        controller.update("u", max=values.rename("w"))
    controller.update("u", price=values.rename("spot [€/kWh]"), max=values.to_frame("u [kW]"))
    assert controller.mpc.preview.specs["u"].price.values == (1, 2)


@pytest.mark.parametrize("form", [str, lambda stamp: stamp.date()])
def test_dates_as_texts_or_objects_are_time_stamps_too(form):
    y = pd.Series([1.0, 2, 3], list(map(form, pd.date_range("2030-01-01", periods=3))))
    assert dk.Log(y=y, sample_time=86400).start == datetime(2030, 1, 1)
    with pytest.raises(ValueError, match="a row every 86400 s"):
        dk.Log(y=y[::-1], sample_time=86400)


def test_the_states_of_imported_matrices_are_matched_by_name():
    states = ["x1", "x2"]
    A = pd.DataFrame([[0.5, 0.1], [0, 0.8]], states, states)
    B, C = pd.DataFrame({"u": [1.0, 3]}, states), pd.DataFrame([[1.0, 0]], ["T"], states)

    def response(A, B, C):
        return dk.build_model(A, B, C=C, sample_time=1).simulate([1, 1, 1], [0]).ravel()

    for parts in ((A[::-1], B, C), (A[states[::-1]], B, C), (A, B[::-1], C[states[::-1]])):
        assert response(*parts) == pytest.approx([0, 1, 1.8])
    with pytest.raises(ValueError, match="different orders"):
        response(A.to_numpy(), B[::-1], C)
