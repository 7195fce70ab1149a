"""Koopman models of systems whose eigenvalues and eigenfunctions are known in closed form."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import torch

import dmpc_koopman as dk
from dmpc_koopman.identify.kinds.koopman.layers import to_array
from dmpc_koopman.identify.kinds.koopman.modal import ModalKoopman
from dmpc_koopman.identify.options import check_options
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.models.network import Network

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")

STEP, RATES = 0.25, [-0.1, -0.2, -1]


def slow_manifold(count, seed, push=0.3, unit=1, offset=0):
    """Exact runs of ẋ₁ = −0.1 x₁ and ẋ₂ = x₁² − x₂ + u. With ``push=0`` they have no input."""
    random, logs = np.random.default_rng(seed), []
    slow, fast = np.exp(-0.1 * STEP), np.exp(-STEP)
    for _ in range(count):
        u, x = np.repeat(random.uniform(-push, push, 10), 4), [random.uniform(-1, 1, 2)]
        for u_k in u[:-1]:
            x1, x2 = x[-1]
            x.append([slow * x1, fast * x2 + (1 - fast) * u_k + (slow**2 - fast) / 0.8 * x1**2])
        y = offset + unit * np.array(x)
        logs.append(dk.Log(u=u if push else np.empty((40, 0)), y=y, sample_time=STEP))
    return logs


def fit(model, logs):
    return dk.score(model, logs).fit.min()


@pytest.mark.parametrize("push", [0.3, 0], ids=["forced", "no input"])
@pytest.mark.slow
def test_the_network_finds_the_rates_and_an_eigenfunction_of_the_slow_manifold(push):
    model = dk.identify(slow_manifold(40, 0, push, unit=1e4, offset=1e5), "koopman-linear")
    found, test = dk.analyse(model), slow_manifold(20, 1, push, unit=1e4, offset=1e5)
    assert found.rates == pytest.approx(RATES, rel=0.02) and fit(model, test) > 97
    x = np.random.default_rng(2).uniform(-0.9, 0.9, (100, 2))
    fastest = found.eigenfunctions(1e5 + 1e4 * x)[:, 2].real
    assert abs(np.corrcoef(fastest, x[:, 1] - x[:, 0] ** 2 / 0.8)[0, 1]) > 0.999


class Square(torch.nn.Module):
    def forward(self, y):
        return y[..., :1] ** 2


@pytest.mark.parametrize(
    "lifting",
    [Square(), lambda y: torch.cat([y, 1e6 * y[..., :1] ** 2, y[..., :1] ** 2 + 1], dim=-1)],
    ids=["module", "function that repeats itself"],
)
def test_edmd_with_the_right_lifting_is_exact_and_saves_and_exports(lifting, tmp_path):
    dk.identify(slow_manifold(10, 0), "edmd", lifting=lifting, delays=0).save(tmp_path / "m.npz")
    model, (log,) = dk.load_model(tmp_path / "m.npz"), slow_manifold(1, 1)
    assert dk.analyse(model).rates == pytest.approx(RATES, rel=1e-4)
    f = dk.to_casadi(model)
    z = f.encode(ca.DM(log.y[0]))
    for u, y in zip(log.u, log.y, strict=True):
        assert f.decode(z).full().ravel() == pytest.approx(y, abs=1e-5)
        z = f.step(z, u)


def test_a_linear_lifting_gives_plain_dynamic_mode_decomposition():
    logs = slow_manifold(10, 0, push=0)
    model = dk.identify(logs, "edmd", lifting=lambda y: y, delays=0)
    before, after = (np.vstack([log.y[part] for log in logs]) for part in (np.s_[:-1], np.s_[1:]))
    A = np.linalg.lstsq(np.column_stack([before, np.ones(len(before))]), after)[0][:2]
    expected = np.sort(np.linalg.eigvals(A))[::-1]
    assert dk.analyse(model).eigenvalues == pytest.approx(expected, abs=2e-3)  # with a ridge


@pytest.mark.parametrize(
    ("lifting", "message"), [(torch.log, "lifting: result . is nan"), ("square", "torch module")]
)
def test_an_unusable_lifting_is_named(lifting, message):
    with pytest.raises(ValueError, match=message):
        dk.identify(slow_manifold(3, 0), "edmd", lifting=lifting)


@pytest.mark.parametrize("kind", ["auto", "n4sid", "koopman-linear"])
@pytest.mark.slow
def test_one_ring_down_without_an_input_gives_its_two_modes(kind):
    x = np.exp((-1 / 50 + 2j * np.pi / 20) * np.arange(200))
    log = dk.Log(u=np.empty((200, 0)), y=np.column_stack([3 + x.real, x.imag]), sample_time=1)
    model = dk.identify(log, kind, workers=1)
    assert dk.analyse(model).time_constants == pytest.approx([50, 50], rel=1e-3)
    assert model.simulate(200, log.y[0]) == pytest.approx(log.y, abs=0.01)


@pytest.mark.parametrize("kind", ["pem", "koopman-bilinear"])
def test_kinds_that_need_inputs_say_so(kind):
    with pytest.raises(ValueError, match=f"{kind} needs inputs"):
        dk.identify(slow_manifold(3, 0, push=0), kind)


def test_without_grading_n4sid_has_the_same_dynamics_and_no_evidence():
    logs = slow_manifold(5, 0)
    graded, quick = (dk.identify(logs, "n4sid", order=2, grade=grade) for grade in (True, False))
    assert graded.evidence is not None and quick.evidence is None
    assert quick.simulate(logs[0].u, [1, 0]) == pytest.approx(graded.simulate(logs[0].u, [1, 0]))


@pytest.mark.parametrize("stable", [True, False])
@pytest.mark.parametrize("kind", ["koopman-linear", "koopman-nonlinear"])
def test_the_closed_form_in_training_is_the_models_own_recursion(kind, stable):
    random = np.random.default_rng(0)
    log = dk.Log(u=random.normal(size=(200, 2)), y=random.normal(size=(200, 3)), sample_time=1)
    data, options = Dataset.from_logs([log], 1), {"latent_size": 7, "window": 20, "stable": stable}
    network = ModalKoopman(data, check_options(kind, options), random)
    for weight in filter(lambda weight: weight.requires_grad, network.parameters()):
        weight.data += torch.tensor(random.normal(0, 0.1, weight.shape), dtype=torch.float32)
    model, judged = network.model(data), np.array([0, 1, 7, 19])
    predicted = to_array(network._predicted(data, np.array([50, 50]), judged))
    for run, past in zip(predicted, (log[:50], None), strict=True):
        expected = model.simulate(log.u[50:70], log.y[50], past)[judged]
        assert model.output_scaler.restore(run) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_three_states_are_enough_for_the_slow_manifold():
    model = dk.identify(slow_manifold(40, 0, push=0), "koopman-linear", latent_size=3)
    assert dk.analyse(model).rates == pytest.approx(RATES, rel=0.02)


@pytest.mark.slow
def test_a_growing_oscillation_without_inputs_is_found_or_warned_of():
    state = np.exp((0.1 + 2j) * 0.1 * np.arange(200))
    log = dk.Log(y=np.column_stack([state.real, state.imag]), sample_time=0.1)
    assert dk.analyse(dk.identify(log, workers=1)).rates[0] == pytest.approx(0.1 + 2j)
    with pytest.warns(dk.ModelWarning, match="pass stable = false"):
        dk.identify(log, "n4sid")
    with pytest.raises(ValueError, match="logs without inputs take only nonnegative"):
        dk.identify(log, known={"y1": {"integrating": True}})


def test_snapshot_pairs_draw_a_warning_and_promise_only_one_step():
    pairs = [log[:2] for log in slow_manifold(60, 0, push=0)]
    with pytest.warns(dk.ModelWarning, match="no log has more than 2 samples"):
        model = dk.identify(pairs, "koopman-linear", steps=20)
    assert model.info["expected_error"]["seconds"] == 2 * STEP


def test_a_forgotten_input_draws_a_warning():
    log = dk.Log(y=np.random.default_rng(0).normal(size=500), sample_time=1)
    with pytest.warns(dk.ModelWarning, match="if the plant has inputs, name them"):
        dk.identify(log, "n4sid")


def test_a_mode_that_nothing_excites_has_no_amplitude():
    """Only the second mode is driven, with a gain of 3."""
    model = dk.build_model(np.diag([0.99, 0.5]), [[0], [1.5]], C=[[1, 1]], sample_time=1)
    at_rest = replace(model, encoder=Network.affine(np.zeros((2, 1))))
    assert dk.analyse(at_rest).amplitudes == pytest.approx([0, 3])
