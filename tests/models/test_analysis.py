from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov

import dmpc_koopman as dk
from dmpc_koopman.models.analysis import analyse, minimal
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.modes import delayed_inputs
from dmpc_koopman.models.network import Network, NetworkBuilder
from dmpc_koopman.models.scaler import Scaler


def linear(A, B, C, start=None, drift=None):
    """A model in rotated coordinates, so that no zero gives its structure away."""
    A, B, C = (np.array(matrix, dtype=float) for matrix in (A, B, C))
    n, m, p = len(A), B.shape[1], len(C)
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n))).Q
    inputs, outputs = (Scaler(np.zeros(k), np.ones(k), -np.ones(k), np.ones(k)) for k in (m, p))
    return Model(
        kind="koopman-linear",
        A=T @ A @ T.T,
        B=T @ B,
        drift=T @ (np.zeros(n) if drift is None else drift),
        encoder=Network.affine(T @ (np.zeros((n, p)) if start is None else start)),
        decoder=Network.affine(C @ T.T),
        sample_time=1,
        inputs=[f"u{i}" for i in range(m)],
        outputs=[f"y{i}" for i in range(p)],
        input_scaler=inputs,
        output_scaler=outputs,
    )


def test_hankel_singular_values_are_those_of_the_lyapunov_equations():
    rng = np.random.default_rng(1)
    A, B, C = rng.normal(size=(5, 5)) / 4, rng.normal(size=(5, 2)), rng.normal(size=(3, 5))
    product = solve_discrete_lyapunov(A, B @ B.T) @ solve_discrete_lyapunov(A.T, C.T @ C)
    expected = np.sort(np.sqrt(np.linalg.eigvals(product).real))[::-1]
    assert analyse(linear(A, B, C)).hankel_singular_values == pytest.approx(expected)


@pytest.mark.parametrize("pole", [0.9, 1.0, 1.3])
@pytest.mark.parametrize("driven", [True, False])
@pytest.mark.parametrize("seen", [True, False])
def test_a_hidden_state_is_found_and_removed(pole, driven, seen):
    model = linear(np.diag([pole, 0.5, 0.2]), [[1], [1], [driven]], [[1, 1, seen]])
    found = analyse(model)
    assert found.spectral_radius == pytest.approx(pole)
    assert (found.stable, found.controllable, found.observable) == (pole < 1, driven, seen)
    reduced = minimal(model)
    assert reduced.latent_size == found.minimal_size == 2 + (driven and seen)
    assert analyse(reduced).controllable and analyse(reduced).observable
    u = np.random.default_rng(2).normal(size=30)
    assert reduced.simulate(u, 0) == pytest.approx(model.simulate(u, 0), abs=1e-7)


def test_a_large_model_is_minimal_although_its_krylov_matrix_loses_rank():
    rng = np.random.default_rng(3)
    turns = [[[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]] for t in np.linspace(0.02, 0.5, 13)]
    model = linear(0.99 * block_diag(*turns), rng.normal(size=(26, 1)), rng.normal(size=(1, 26)))
    krylov = np.hstack([np.linalg.matrix_power(model.A, k) @ model.B for k in range(26)])
    assert np.linalg.matrix_rank(krylov) < 26
    assert analyse(model).minimal_size == 26
    assert minimal(model) is model


def test_reduction_keeps_the_initial_response_and_the_drift():
    A, B, C = np.diag([0.9, 0.9, 0.4]), [[1], [2], [1]], [[1, 3, 1]]
    model = linear(A, B, C, start=[[1], [-2], [3]], drift=[0.1, -0.3, 0.2])
    u = np.random.default_rng(4).normal(size=50)
    assert minimal(model).latent_size == 2
    assert minimal(model).simulate(u, 0.7) == pytest.approx(model.simulate(u, 0.7))


def test_an_undriven_state_leaves_its_steady_contribution():
    model = linear(np.diag([0.8, 0.5]), [[1], [0]], [[1, 1]], drift=[0, 1])
    assert minimal(model).simulate(np.ones(200), 0)[-1] == pytest.approx(1 / 0.2 + 1 / 0.5)


def test_a_nonlinear_decoder_is_judged_across_the_training_range():
    model = linear(np.diag([0.8, 0.5]), [[1], [1]], [[1, 1]], start=[[1], [1]])
    builder = NetworkBuilder(2)
    square = builder.add("power", 0, exponent=[2, 2])  # flat at the origin
    builder.add("linear", square, weight=[[1, 1]], bias=[0])
    assert analyse(replace(model, decoder=builder.build())).observable


def test_a_model_that_ignores_its_inputs_cannot_be_reduced():
    with pytest.raises(ValueError, match="no input"):
        minimal(linear([[0.5]], [[0]], [[1]]))


def delayed(A, B, C, steps):
    """The system behind a shift register of its only input."""
    n = len(A)
    whole = block_diag(A, np.eye(steps, k=-1))
    whole[:n, -1:] = B
    B, C = np.eye(n + steps, 1, -n), np.pad(C, ((0, 0), (0, steps)))
    return dk.build_model(whole, B, C=C, sample_time=1)


@pytest.mark.parametrize("pole", [0.5, 1.0, 1.00002, 1.05])
def test_a_long_dead_time_is_minimal_and_survives_a_reduction(pole):
    model = delayed([[pole]], [[0.1]], [[1]], 150)
    found = analyse(model)
    assert (found.minimal_size, found.controllable, found.observable) == (151, True, True)
    assert minimal(model) is model
    doubled = minimal(delayed(pole * np.eye(2), [[0.04], [0.06]], [[1, 1]], 150))
    assert (doubled.latent_size, sum(delayed_inputs(doubled) == 0)) == (151, 150)
    assert doubled.simulate(np.ones(170), 0) == pytest.approx(model.simulate(np.ones(170), 0))


@pytest.mark.parametrize(
    ("A", "size"),
    [
        (np.diag([1, 1, 0.5]), 2),
        (np.diag([1, 0.9999, 0.9998, 0.9997, 0.9996, 0.5]), 6),
        (np.diag([1 - 1e-8, 0.5, 0.45, 0.4]), 4),
        (np.diag([3, 1, 0.99, 0.98, 0.97, 0.96]), 6),
        (block_diag([[1, 1, 0], [0, 1, 1], [0, 0, 1]], 1, 0.5), 4),
    ],
)
def test_integrators_neither_hide_states_nor_add_them(A, size):
    model = linear(A, np.ones((len(A), 1)), np.ones((1, len(A))), drift=np.full(len(A), 0.1))
    assert analyse(model).minimal_size == minimal(model).latent_size == size
    u = np.random.default_rng(5).normal(size=20)
    assert minimal(model).simulate(u, 0) == pytest.approx(model.simulate(u, 0), abs=1e-7)


def test_the_units_of_an_imported_model_hide_no_state():
    model = dk.build_model(np.diag([1, 0.9]), np.diag([1e-9, 1e5]), C=np.eye(2), sample_time=1)
    assert analyse(model).minimal_size == 2
    assert minimal(model) is model
