from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov

from dmpc_koopman.models.analysis import analyse, minimal
from dmpc_koopman.models.model import Model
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
