"""A bill on a running plant: the page, the totals, a restart, a switch and a replay."""

import re

import numpy as np
import pytest
from live_rig import FakeClock, oven_model, rig, study_text

import dmpc_koopman as dk
from dmpc_koopman.live.adaptation.switching import switch
from dmpc_koopman.live.record import files
from dmpc_koopman.live.record.replay import replay
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import Trajectory

BILL = """
[derived.Site]
sum = { Heat = 1, Fan = 10, Outside = -1 }
price = 0.002
sell_price = 0.001
max = 70
peak = { cost = 0.05, period = "month" }
total = { max = 1e5, period = "1 d" }

[live.tags.Site]
max = "Site.max"
"""
TEXT = study_text(step=60) + BILL


def so_far(live):
    tallies = live.loop.running.controller.mpc.accounts.get_state()["tallies"]
    return [kept[0][1] for kept in tallies.values()]


def test_the_totals_are_the_ledger_of_the_record_and_the_page_shows_the_sum(tmp_path):
    with rig(tmp_path, TEXT) as live:
        live.engage(12).run(3, {"Site.max": 25.0}).run(3)
        cost, shown = live.loop.totals.cost, live.page["signals"][1]
    study = dk.load_study(tmp_path / "study.toml")
    read = [row.sample.read for row in files.rows(live.segments[-1], study)]
    columns = np.array([[row[name] for name in study.named] for row in read])
    u, w, y = np.split(columns, [2, 3], axis=1)
    run = Trajectory(u[0], u[1:], w[:-1], np.zeros(u[1:].shape, bool), y, y, [], np.empty(0))
    costs = ledger(study, run)
    assert costs["Input movement"] > 0 and costs["Demand charge (Site)"] > 0
    assert cost == pytest.approx(sum(costs.values()), rel=1e-5)
    assert (shown["name"], shown["limits"]["max"]) == ("Site", [25])
    assert shown["value"] == pytest.approx(25, abs=1e-3)
    assert ("Site", "max") in [(b["signal"], b["limit"]) for b in live.page["binding"]]


@pytest.mark.parametrize(
    ("later", "peak_stays", "total_stays"),
    [
        ("06-02T08:12", True, True),
        ("06-02T21:50", True, True),
        ("06-02T22:00", True, False),
        ("06-30T22:00", False, False),
    ],
)
def test_a_restart_keeps_what_belongs_to_the_same_local_period(
    tmp_path, later, peak_stays, total_stays
):
    with rig(tmp_path, TEXT) as live:
        live.plc.stuck = {"Heat"}
        live.run(2, {"Heat": 75.0}).run(8, {"Heat": 50.0})
        peak, total = so_far(live)
    assert peak == pytest.approx(58, abs=1e-3)
    with rig(tmp_path, TEXT, clock=FakeClock(f"2025-{later}:00Z")) as live:
        live.engage(3)
        new_peak, new_total = so_far(live)
    assert (new_peak == peak) == peak_stays and (new_total > total) == total_stays
    assert replay(live.segments[-1], dk.load_study(tmp_path / "study.toml")).first_different is None


def test_a_quick_restart_counts_each_step_once_and_a_switch_loses_none(tmp_path):
    with rig(tmp_path, TEXT, mode="shadow") as live:
        live.plc.stuck = {"Heat"}
        live.run(5)
    with rig(tmp_path, TEXT, "shadow", live.plc, FakeClock("2025-06-02T08:07:00Z")) as live:
        live.run(2)
        oven_model(60, 1.1).save(tmp_path / "new.npz")
        switch(live.loop.source, tmp_path / "new.npz")
        live.run(3)
        steps = (live.loop.row.sample.date.timestamp() - FakeClock().epoch) // 60
        assert live.loop.running.controller.model.B[0, 0] == pytest.approx(0.11)
        assert so_far(live)[1] == pytest.approx(43 * steps, rel=1e-6)


def test_a_damaged_file_of_the_accounts_is_named(tmp_path):
    with rig(tmp_path, TEXT) as live:
        live.run(2)
    (live.loop.source.home / "accounts.json").write_text("{")
    with rig(tmp_path, TEXT) as live:
        assert any("accounts.json cannot be read" in text for _, text in live.run().page["events"])


@pytest.mark.parametrize(
    ("old", "new", "lost"),
    [("Fan = 10", "Fan = 1", ["peak", "total"]), ("= 60", "= 120", ["total"])],
)
def test_a_count_that_the_study_no_longer_fits_starts_from_zero(tmp_path, old, new, lost):
    with rig(tmp_path, TEXT) as live:
        live.run(3)
    with rig(tmp_path, TEXT.replace(old, new), clock=FakeClock("2025-06-02T12:00:00Z")) as live:
        events = " ".join(text for _, text in live.run().page["events"])
        assert len(so_far(live)) == 2 - len(lost)
    assert re.findall("counts the (.*?) of Site otherwise", events) == lost
