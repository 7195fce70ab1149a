"""A curved model whose optimum no single QP can find."""

from dataclasses import replace

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.control.economics import relinearising
from dmpc_koopman.models.network import NetworkBuilder

PRICE = 1 / np.cosh(1) ** 2


def controller(y=(), **u):
    """y = tanh z earns 1, and z follows u. At this price the best steady input is 1."""
    linear = dk.build_model([[0.7]], [[0.3]], C=[[1.0]], sample_time=1)
    decoder = NetworkBuilder(1)
    decoder.add("tanh", 0)
    study = dk.Study(
        inputs={"u1": {"min": 0, "max": 3, "price": PRICE, "move_cost": 1e-3, **u}},
        outputs={"y1": {"price": -1, **dict(y)}},
        control={"sample_time": 1, "horizon": 20},
    )
    return dk.Controller(replace(linear, decoder=decoder.build()), study)


def run(controller, steps=25):
    z, u, rows = 0.0, [0.5], []
    for _ in range(steps):
        u = controller.step([np.tanh(z)], u)
        z = 0.7 * z + 0.3 * u[0]
        rows.append((u[0], np.tanh(z)))
    return np.transpose(rows)


@pytest.mark.parametrize("limits", [{}, {"rate_limit": 0.2}])
@pytest.mark.slow
def test_the_inputs_settle_at_the_optimum_and_do_not_swing(limits):
    u, _ = run(controller(**limits))
    assert u[15:] == pytest.approx(1, abs=0.05)
    assert np.abs(np.diff(u, prepend=0.5)).max() <= limits.get("rate_limit", 3) + 1e-6


def test_a_hard_limit_on_the_output_holds_on_the_nonlinear_model():
    u, y = run(controller(y={"max": 0.5}))
    assert y.max() < 0.502 and u[-1] == pytest.approx(np.arctanh(0.5), abs=0.01)


def test_the_status_says_when_the_iterations_run_out(monkeypatch):
    monkeypatch.setattr(relinearising, "FIRST_ITERATIONS", 1)
    first = controller()
    first.step([0.0], [0.1])
    assert (first.status.outcome, first.status.ok) == ("unconverged", False)
    states = first.mpc.opt_x_num_unscaled["_x", :, 0, -1, "z"]
    expected = first.model.simulate(first.mpc.plan, [0.0])
    np.testing.assert_allclose(np.tanh(np.ravel(states)[:-1]), expected[:, 0], atol=1e-9)


def test_a_restart_keeps_the_damping(tmp_path):
    first, second = controller(), controller()
    u, y = run(first, 6)
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    assert second.mpc.get_state() == first.mpc.get_state()
    assert first.mpc.get_state()["damping"] > 0
    assert second.step(y[-1:], u[-1:]) == pytest.approx(first.step(y[-1:], u[-1:]), abs=1e-7)
