"""An input that does not follow its command."""

import numpy as np
import pytest
from live_rig import rig, study_text

from dmpc_koopman.live.record.replay import replay


def shown(live, name):
    return next(signal for signal in live.page["signals"] if signal["name"] == name)


@pytest.mark.slow
def test_the_plan_holds_a_stuck_input_and_makes_up_for_it_until_it_is_free(tmp_path):
    """Temp = 20 + 0.5 Heat − 10 Fan. With Fan at 0.6, 45 °C takes 62 % of Heat instead of 52."""
    with rig(tmp_path) as live:
        live.engage(40).do("stick Fan 0.6", 2)
        assert not live.alarms
        assert "Fan does not follow: it reads 0.6," in live.run(30).alarms
        assert live.page["alarms"] and live.page["why"] == "Fan does not follow its command."
        assert shown(live, "Fan")["predicted"] == pytest.approx([0.6] * 16)
        assert shown(live, "Heat")["predicted"][:10] == pytest.approx([62] * 10, abs=1)
        assert live.plc.tags["Temp"] == pytest.approx(45, abs=0.1)

        assert not live.do("mend", 4).alarms
        assert (live.run(30).plc.tags["Fan"], live.plc.tags["active"]) == (pytest.approx(0.1), True)
    assert replay(live.segments[0], live.loop.source.study).first_different is None


def test_an_input_that_is_limited_on_one_side_can_still_go_the_other_way(tmp_path):
    with rig(tmp_path) as live:
        advance = live.plc.simulation.advance

        def limited(u):
            u[0] = live.plc.tags["Heat"] = min(u[0], 56)
            advance(u)

        live.engage(30).plc.simulation.advance = limited
        assert "Heat does not follow" in live.do("set Temp.soft_min 55", 10).alarms
        assert not live.do("set Temp.soft_min 45", 30).alarms
        assert live.plc.tags["Heat"] == pytest.approx(52, abs=0.5)


def test_a_stuck_input_is_commanded_within_its_limits_and_does_not_wind_up(tmp_path):
    text = study_text().replace("max = 80.1,", "max = 80.1, rate_limit = 1,")
    with rig(tmp_path, text) as live:
        live.engage(40).do("stick Heat").do("set Temp.soft_min 58", 30)
        assert "Heat does not follow" in live.alarms
        assert 2 < live.plc.tags["Heat.write"] - live.plc.tags["Heat"] < 8
        live.do("set Heat.max 20", 2).plc.moves()
        assert max(value for tag, value in live.run(3).plc.moves() if "Heat" in tag) <= 20


def test_moves_that_are_each_within_the_tolerance_add_up_to_show_a_stuck_input(tmp_path):
    with rig(tmp_path, study_text().replace("move_cost = 0.001", "move_cost = 5")) as live:
        live.do("manual Fan").engage(60).do("stick Heat").plc.moves()
        heat = [value for _, value in live.do("set Temp.soft_min 49", 30).plc.moves()]
        assert np.abs(np.diff(heat)).max() < 1.6 and "Heat does not follow" in live.alarms


@pytest.mark.parametrize("offset", [-3, -1.2, 1.2, 3])
@pytest.mark.parametrize("weights", ["move_cost = 0.1", "move_cost = 0.001, rate_limit = 1"])
def test_an_offset_in_the_read_back_does_not_walk_the_input_away(tmp_path, offset, weights):
    """Temp needs 52 % of Heat. An offset beyond the tolerance of 1.6 is an alarm."""
    with rig(tmp_path, study_text().replace("move_cost = 0.001", weights)) as live:
        live.loop.link._read = lambda tags: [
            reading._replace(value=reading.value + offset * (tag == "Heat"))
            for tag, reading in zip(tags, live.plc.read(tags), strict=True)
        ]
        heat, beyond = live.engage(120).plc.tags["Heat"], abs(offset) > 1.6
        assert heat == pytest.approx(52, abs=3.5 if beyond else 0.5)
        assert ("Heat does not follow" in live.alarms) == beyond


def test_noise_and_glitches_in_the_read_back_never_reach_the_command(tmp_path):
    def read(tags):
        error = -50 if random.random() < 0.05 else random.normal(1, 0.8)
        readings = zip(tags, live.plc.read(tags), strict=True)
        return [r._replace(value=r.value + error * (tag == "Heat")) for tag, r in readings]

    random = np.random.default_rng(0)
    with rig(
        tmp_path, study_text().replace("max = 80.1,", "max = 80.1, rate_limit = 0.5,")
    ) as live:
        live.engage(60).plc.moves()
        live.loop.link._read = read
        heat = [value for tag, value in live.run(150).plc.moves() if "Heat" in tag]
    assert np.abs(np.diff(heat)).max() <= 0.5 + 1e-9 and heat == pytest.approx([52] * 150, abs=3)
