"""The home battery's example and benchmark, on three synthetic days."""

import runpy
from importlib import import_module

import numpy as np
import pytest
from support import ROOT

HOURS = np.arange(72) % 24
LOAD = 0.5 + 2.0 * ((HOURS >= 17) & (HOURS < 22))
SOLAR = np.maximum(1.2 * np.sin(np.pi * (HOURS - 6) / 12), 0)
HOME = np.column_stack([LOAD, SOLAR])


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return import_module("benchmarks.battery")


def test_the_mpc_beats_the_rule_and_its_accounts_agree_with_the_bill(benchmark_module):
    result = benchmark_module.compare(HOME)
    paid = {name: sum(bill) for name, bill in result.bills.items()}
    assert paid["Foresight"] - 1e-6 <= paid["MPC"] < paid["Rule"] < paid["No battery"]
    assert paid["Foresight"] - 1e-6 <= paid["LP"] < paid["Rule"]
    assert result.counts["Not optimal"] == result.counts["Cut short by the battery"] == 0
    assert max(result.errors.values()) < 1e-6


def test_each_period_pays_for_its_own_peak(benchmark_module):
    grid = np.zeros(2 * 28 * 24)
    grid[[14, 15, 20, 28 * 24]] = 1, 2, -3, 4
    assert benchmark_module.bill(grid) == pytest.approx((5 * 0.22 + 2 * 0.54, -3 * 0.04, 60))


def test_the_battery_keeps_its_limits_whatever_is_asked(benchmark_module):
    asked = iter([9, 9, 9, -9, -9, -9])
    run = benchmark_module.simulate(lambda *_: next(asked), HOME[:6])
    assert run.power == pytest.approx([5, 6.4 / 0.93 - 5, 0, -5, 5 - 6.4 * 0.93, 0])
    assert run.stored[[2, 3, 5, 6]] == pytest.approx([6.4, 6.4, 0, 0])


def test_the_script_prints_both_bills_and_draws_a_day(
    benchmark_module, monkeypatch, tmp_path, capsys
):
    monkeypatch.setattr(benchmark_module.homes, "read_home", lambda *_, **__: HOME)
    monkeypatch.chdir(tmp_path)
    runpy.run_module("examples.battery", run_name="__main__")
    assert capsys.readouterr().out.count("is for the peak") == 2
    assert (tmp_path / "results/battery-day.svg").exists()
