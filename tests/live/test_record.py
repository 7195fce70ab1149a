"""The record, and what is made of it: replays, restarts, the drift alarm, refits and switches."""

import json
from dataclasses import replace

import numpy as np
import pytest
from live_rig import WatchedPlc, oven_model, rig, study_text, written
from support import ROOT
from typer.testing import CliRunner

import dmpc_koopman as dk
from dmpc_koopman.cli import app
from dmpc_koopman.live.adaptation.drift import Drift
from dmpc_koopman.live.record import files
from dmpc_koopman.live.record.replay import replay

pytestmark = pytest.mark.filterwarnings(
    "ignore::dmpc_koopman.LogWarning", "ignore::dmpc_koopman.ModelWarning"
)
INPUTS = ["Heat", "Fan", "Outside"]


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.stdout


def operate(live, cycles, random):
    """Operators move the limit and the fan, and the weather changes."""
    for _ in range(cycles // 10):
        live.plc.tags |= {"Fan.remote": False, "Outside": random.uniform(19, 23)}
        live.run(meanwhile={"Fan": random.uniform(0.1, 0.7)})
        live.do(f"set Temp.soft_min {random.uniform(45, 48)}", 9)


def logs(live):
    paths = sorted((live.loop.source.home / "record").glob("*.csv"))
    return [dk.read_log(path, INPUTS, ["Temp"]) for path in paths]


def test_the_record_is_a_log_that_the_true_model_fits(tmp_path):
    with rig(tmp_path) as live:
        operate(live.engage(), 100, np.random.default_rng(0))
        live.do("break Temp", 2).do("mend", 5)
    (log,) = logs(live)
    assert (len(log), log.sample_time, log.units["Temp"]) == (110, 1, "°C")
    assert log.start.timestamp() == live.clock.epoch
    errors = log.y[1:100, 0] - 0.8 * log.y[:99, 0] - log.u[:99] @ [0.1, -2, 0.2]
    assert errors.std() < 0.04 and dk.score(oven_model(), log).mae < 0.05
    told = [event["event"] for event in files.events(live.segments[0])]
    assert {"start", "engaged", "entry", "alarm", "cleared", "stop"} <= set(told)


@pytest.mark.slow
def test_the_record_stays_within_its_bound_and_each_segment_replays(tmp_path):
    with rig(tmp_path, study_text(more="record_megabytes = 0.15")) as live:
        random, folder = np.random.default_rng(1), live.engage().loop.source.home / "record"
        for _ in range(8):
            operate(live, 50, random)
            assert sum(path.stat().st_size for path in folder.iterdir()) <= 150_000
    assert not live.segments[0].name.startswith("000001")
    code, said = command("replay", tmp_path / "study.toml", *sorted(folder.glob("*.csv"))[:2])
    assert (code, said.count("moves, the same")) == (0, 2)
    other = dk.load_study(tmp_path / "study.toml")
    other.inputs["Heat"] = other.inputs["Heat"].model_copy(update={"move_cost": 1.0})
    assert replay(live.segments[1], other).first_different


def test_a_quick_restart_keeps_the_estimate_and_stays_off(tmp_path):
    with rig(tmp_path, model=oven_model(gain=1.4)) as live:
        before = live.engage(60).loop.row.planned["Heat"]
        with pytest.raises(ValueError, match="another live controller"), rig(tmp_path):
            pass
    live.clock.sleep(1)
    with rig(tmp_path, plc=live.plc, clock=live.clock) as again:
        assert again.run().loop.row.planned["Heat"] == pytest.approx(before, abs=1)
        assert not again.loop.state.engaged
    assert replay(again.segments[-1], again.loop.source.study).first_different is None


@pytest.mark.slow
def test_drift_raises_an_alarm_that_a_refit_and_a_switch_clear_without_a_bump(tmp_path):
    random, study = np.random.default_rng(2), tmp_path / "study.toml"
    model = oven_model().noting(expected_error={"seconds": 20, "rmse": [0.05]})
    with rig(tmp_path, model=model) as live:
        operate(live.engage(), 150, random)
        assert "drifted" not in live.alarms
        live.plc.simulation.gain = 0.85
        operate(live, 330, random)
        assert "the model has drifted: its error in Temp" in live.alarms

        code, said = command(
            "refit", study, "--kind", "pem", "--last", "5 min", "-o", tmp_path / "new.npz"
        )
        assert (code, "Switch to it" in said) == (0, True)
        gain = dk.step_responses(dk.load_model(tmp_path / "new.npz")).gain.value[0, 0]
        assert gain == pytest.approx(0.425, rel=0.03)
        for arguments, kind in (([tmp_path / "new.npz"], "pem"), (["--back"], model.kind)):
            heat = live.run(30).plc.tags["Heat"]
            live.plc.moves()
            assert command("switch", study, *arguments)[0] == 0
            moves = [value for _, value in live.run(15).plc.moves()]
            assert moves == pytest.approx([heat] * 15, abs=1) and "drifted" not in live.alarms
            assert (live.loop.running.controller.model.kind == model.kind) == (kind == model.kind)
    assert replay(live.segments[1], live.loop.source.study).first_different is None


@pytest.mark.slow
def test_a_quiet_record_is_no_reason_to_switch(tmp_path):
    with rig(tmp_path) as live:
        live.plc.simulation.gain = 0.85
        operate(live.engage(), 200, np.random.default_rng(3))
        live.run(100)
    said = command("refit", tmp_path / "study.toml", "--kind", "pem", "-o", tmp_path / "new.npz")[1]
    assert "Keep the model in use" in said and "Fan hardly moves" in said


@pytest.mark.slow
def test_a_narrow_record_adjusts_the_model_and_is_no_basis_for_a_new_one(tmp_path):
    wide = replace(oven_model().input_scaler, low=[0, 0, 0], high=[100, 0.7, 30])
    with rig(tmp_path, model=replace(oven_model(), input_scaler=wide)) as live:
        live.plc.simulation.gain = 0.85
        operate(live.engage(), 300, np.random.default_rng(3))
    arguments = ["refit", tmp_path / "study.toml", "-o", tmp_path / "new.npz"]
    said = command(*arguments)[1]
    assert "Switch to it" in said and "Heat -15 %" in said
    assert "of Heat's old range" in command(*arguments, "--kind", "n4sid")[1]


@pytest.mark.parametrize(
    ("errors", "alarm"),
    [([4] * 9 + [1] * 20, False), ([1] * 5 + [2.5] * 16, True), ([1] * 5 + [7] * 3, True)],
)
def test_drift_is_an_error_that_lasts_or_is_gross(errors, alarm):
    still = dk.build_model([[0.0]], [[0.0]], C=[[1.0]], sample_time=1)
    drift, raised = Drift(still.noting(expected_error={"seconds": 4, "rmse": [1]}), 2), False
    for error in np.repeat(errors, 5):
        drift.add(np.zeros(1), np.array([error], dtype=float), np.zeros(1))
        raised |= bool(drift.alarms())
    assert raised == alarm


def test_only_the_switch_command_changes_a_running_model(tmp_path):
    with rig(tmp_path) as live:
        controller = live.run().loop.running.controller
        oven_model(gain=2.0).save(tmp_path / "model.npz")
        assert live.run(2).loop.running.controller is controller
        dk.build_model([[0.5]], [[1.0]], C=[[1.0]], sample_time=1).save(tmp_path / "other.npz")
        with pytest.raises(ValueError, match="not among the model's inputs"):
            command("switch", tmp_path / "study.toml", tmp_path / "other.npz")


def test_a_switch_brings_the_new_models_range_of_believable_readings(tmp_path):
    model = oven_model()
    scaler = replace(model.input_scaler, low=np.array([0, 0, 20]), high=np.array([80, 1, 30]))
    with rig(tmp_path) as live:
        replace(model, input_scaler=scaler).save(tmp_path / "logged.npz")
        live.run(3)
        command("switch", tmp_path / "study.toml", tmp_path / "logged.npz")
        live.run(3).plc.tags["Outside"] = 3276.7
        assert "Outside is missing: it is outside its valid range" in live.run().alarms


def test_a_segment_with_a_dead_sensor_is_not_among_the_logs(tmp_path):
    with rig(tmp_path) as live:
        live.do("break Temp", 5)
    assert not logs(live) and len(list(files.rows(live.segments[0], live.loop.source.study))) == 5


def test_a_new_estimator_catches_up_over_several_cycles_if_it_must(tmp_path, monkeypatch):
    with rig(tmp_path) as live:
        old = live.engage(100).loop.running
        oven_model(gain=1.1).save(tmp_path / "other.npz")
        command("switch", tmp_path / "study.toml", tmp_path / "other.npz")
        observe = dk.Controller.observe
        monkeypatch.setattr(
            dk.Controller, "observe", lambda *a, **k: (live.clock.sleep(0.05), observe(*a, **k))
        )
        assert live.run(3).loop.running is old and live.run(5).loop.running is not old
        assert live.loop.state.engaged and not live.loop.totals.missed
        assert len(live.loop.running.recent) == live.loop.totals.cycles


def test_the_record_is_strict_json_and_a_name_like_a_formula_stays_text(tmp_path):
    text = study_text().replace("Outside = {", '"=1+2" = {')
    with rig(
        tmp_path,
        text,
        model=replace(oven_model(), inputs=["Heat", "Fan", "=1+2"]),
        plc=(WatchedPlc(dk.load_study(written(tmp_path)))),
    ) as live:
        live.engage(10)
    (segment,) = live.segments
    lines = files.part(segment, "jsonl").read_text().splitlines()
    assert [json.loads(line, parse_constant=pytest.fail) for line in lines]
    assert '"min": "-Infinity"' in "".join(lines)
    assert ",'=1+2," in files.part(segment, "csv").read_text()
    assert dk.read_log(files.part(segment, "csv"), ["=1+2"], ["Temp"]).u[0, 0] == 20
    again = replay(segment, live.loop.source.study)
    assert (again.moves, again.first_different) == (12, None)


def test_a_record_of_version_1_replays():
    folder = ROOT / "tests/fixtures/v1-record"
    (segment,) = files.segments(folder)
    again = replay(segment, dk.load_study(folder / "study.toml"))
    assert (again.moves, again.first_different) == (22, None)
