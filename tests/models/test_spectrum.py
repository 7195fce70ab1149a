import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, expm
from support import random_model

import dmpc_koopman as dk
from dmpc_koopman.models.analysis import Analysis, minimal
from dmpc_koopman.models.network import Network, NetworkBuilder
from dmpc_koopman.models.scaler import Scaler

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::dmpc_koopman.ModelWarning")

UNITS = [(1, 1), (1e6, 1e-3), (1e-6, 1e5)]


def slow_manifold(units=(1, 1), B=None):
    """x1' = −0.1 x1 and x2' = x1² − x2, in the states x1, x2, x1² of signals with these sizes."""
    sizes = np.array([*units, units[0] ** 2])
    A = expm(0.5 * np.array([[-0.1, 0, 0], [0, -1, 1], [0, 0, -0.2]])) * sizes[:, None] / sizes
    return dk.build_model(
        A, B, C=np.eye(2, 3), encoder=lambda y: torch.cat([y, y[:, :1] ** 2], 1), sample_time=0.5
    )


def rotated(A, C=None, drift=None):
    """A model without inputs, in coordinates where no zero gives its structure away."""
    n = len(A)
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n))).Q
    model = dk.build_model(T @ A @ T.T, C=(np.eye(n) if C is None else C) @ T.T, sample_time=1)
    return model if drift is None else replace(model, drift=T @ drift)


def turn(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def sum_of_modes(model, y0, steps=20):
    found = dk.analyse(model)
    powers = found.eigenvalues ** np.arange(steps)[:, None]
    return found.rest + (found.eigenfunctions(y0) * powers) @ found.modes


def free_run(model, y0, steps=20):
    return model.simulate(np.tile(model.input_scaler.mean, (steps, 1)), y0)


@pytest.mark.parametrize("units", UNITS)
def test_the_slow_manifold_has_its_closed_form(units):
    model = slow_manifold(units)
    found = dk.analyse(model)
    np.testing.assert_allclose(found.rates, [-0.1, -0.2, -1])
    np.testing.assert_allclose(found.time_constants, [10, 5, 1])
    np.testing.assert_allclose(found.modes, [[1, 0], [0, 1], [0, 1]], atol=1e-12)
    x1, x2 = np.random.default_rng(0).normal(size=(2, 9))
    expected = np.column_stack(
        [x1 * units[0], 1.25 * x1**2 * units[1], (x2 - 1.25 * x1**2) * units[1]]
    )
    y = np.column_stack([x1, x2]) * units
    np.testing.assert_allclose(found.eigenfunctions(y), expected)
    np.testing.assert_allclose(found.eigenfunctions(y[0]), expected[0])
    np.testing.assert_allclose(sum_of_modes(model, y[0]), free_run(model, y[0]))


def test_eigenvalues_come_slowest_first_with_their_times():
    A = block_diag(0, turn(0.5, 1), 1, -0.25, turn(0.5, 1), 2)
    found = dk.analyse(dk.build_model(A, C=np.eye(8), sample_time=2))
    pair, half = 0.5 * np.exp([1j, -1j]), 2 / np.log(2)
    np.testing.assert_allclose(found.eigenvalues, [2, 1, *pair, *pair, -0.25, 0])
    np.testing.assert_allclose(found.time_constants, [-half, np.inf, *[half] * 4, half / 2, 0])
    np.testing.assert_allclose(found.frequencies, [0, 0, *[0.25 / np.pi] * 4, 0.25, 0])
    assert found.rates[-1] == -np.inf


def test_the_modes_add_up_with_drift_and_scaling_and_ignore_the_latent_coordinates():
    model, y0 = replace(random_model(), drift=np.linspace(-1, 1, 6)), [65, 80, 67]
    np.testing.assert_allclose(sum_of_modes(model, y0), free_run(model, y0))
    T = np.random.default_rng(1).normal(size=(6, 6))
    other = replace(
        model,
        A=T @ model.A @ np.linalg.inv(T),
        drift=T @ model.drift,
        encoder=model.encoder.then(Network.affine(T)),
        decoder=Network.affine(np.linalg.inv(T)).then(model.decoder),
    )
    np.testing.assert_allclose(dk.analyse(other).modes, dk.analyse(model).modes, atol=1e-8)
    largest = np.abs(dk.analyse(model).modes / model.output_scaler.scale).max(axis=1)
    np.testing.assert_allclose(largest, 1)


@pytest.mark.parametrize(
    ("A", "drift"),
    [
        (np.diag([0.9, 0.9, 0.9, 0.5]), [1, 2, 3, 4]),
        (block_diag(turn(1, 0.3), turn(1, 0.3)), [1, 2, 3, 4]),
        (np.diag([1, 1, 0.5, 0]), [0, 0, 3, 4]),
        (np.diag([1.1, 0.5, 0.5 + 1e-9, 0]), [1, 2, 3, 4]),
        (np.eye(4), [0, 0, 0, 0]),
    ],
)
def test_repeated_eigenvalues_and_integrators_add_up(A, drift):
    model, y0 = rotated(A, drift=drift), [1, -2, 3, 0.5]
    np.testing.assert_allclose(sum_of_modes(model, y0), free_run(model, y0), atol=1e-9)


@pytest.mark.parametrize(
    ("block", "drift", "message"),
    [
        ([[0.9, 1], [0, 0.9]], 0, "eigenvalue 0.9 repeats"),
        ([[1, 0.01], [0, 1]], 0, "eigenvalue 1 repeats"),
        (0.8 * np.eye(5) + np.eye(5, k=1), 1, "eigenvalue 0.8 repeats"),
        ([[1]], 1e-3, "integrator drifts"),
    ],
)
@pytest.mark.parametrize("hidden", [True, False])
def test_a_missing_eigenfunction_is_nan_and_the_others_hold(block, drift, message, hidden):
    A = block_diag(block, 0.5)
    model = rotated(A) if hidden else dk.build_model(A, C=np.eye(len(A)), sample_time=1)
    model = replace(model, drift=np.full(len(A), drift))
    found = dk.analyse(model)
    assert len(found.time_constants) == len(A)
    with pytest.warns(dk.ModelWarning, match=message) as caught:
        modes, values = found.modes, found.eigenfunctions(free_run(model, np.ones(len(A)) / 3, 5))
    assert {warning.filename for warning in caught} == {__file__}
    assert np.isnan(modes[:-1]).all() and np.isnan(values[:, :-1]).all()
    np.testing.assert_allclose(values[1:, -1], 0.5 * values[:-1, -1], equal_nan=False)


def test_an_empty_dead_time_leaves_the_sum_exact():
    A = block_diag(turn(0.5, 1), np.eye(150, k=-1))
    A[0, -1] = 1
    model = dk.build_model(A, np.eye(152, 1, -2), C=np.eye(2, 152), sample_time=1)
    np.testing.assert_allclose(sum_of_modes(model, [1, 2]), free_run(model, [1, 2]), atol=1e-12)
    assert not dk.analyse(model).modes[2:].any()


@pytest.mark.parametrize("hidden", [True, False])
def test_filled_delay_states_spoil_only_the_first_steps(hidden):
    A = np.diag([0.9, 0, 0, 0]) + np.eye(4, k=1)
    model = rotated(A) if hidden else dk.build_model(A, C=np.eye(4), sample_time=1)
    with pytest.warns(dk.ModelWarning, match="first 3 steps"):
        y = sum_of_modes(model, np.ones(4))
    np.testing.assert_allclose(y[3:], free_run(model, np.ones(4))[3:], atol=1e-9)


def test_a_nonlinear_model_has_the_modes_of_small_deviations_at_the_mean_input():
    N = np.random.default_rng(2).normal(size=(3, 6, 6))
    model = replace(random_model(nonlinear=True), N=N)
    found, y0 = dk.analyse(model), [65, 80, 67]
    late = 1 + int(np.log(1e-5) / np.log(found.spectral_radius))
    deviation = free_run(model, y0, late)[-1] - found.rest
    error = sum_of_modes(model, y0, late)[-1] - found.rest - deviation
    assert np.abs(error).max() < 1e-3 * np.abs(deviation).max()


def test_eigenfunctions_read_the_past_and_flat_batches():
    plain = dk.build_model(np.diag([0.9, 0.5]), C=[[1, 1]], sample_time=1)
    window = Network.affine(np.linalg.inv([[1, 1], [1 / 0.9, 2]]))
    found = dk.analyse(replace(plain, window_encoder=window))
    past = dk.Log(y=[3 / 0.9 - 2], sample_time=1)
    np.testing.assert_allclose(found.eigenfunctions(2, past), [3, -1])
    np.testing.assert_allclose(found.eigenfunctions([2, np.nan]), [[1, 1], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="single y"):
        found.eigenfunctions([1, 2], past)
    with pytest.raises(ValueError, match=r"y has shape \(2, 2\)"):
        found.eigenfunctions(np.eye(2))


def test_an_analysis_is_still_a_plain_record():
    found = dk.analyse(random_model())
    plain = Analysis(*asdict(found).values())
    assert (plain, hash(plain), repr(plain), len(asdict(found))) == (
        found,
        hash(found),
        repr(found),
        6,
    )
    for copy in (pickle.loads(pickle.dumps(found)), replace(found, stable=False)):
        np.testing.assert_array_equal(copy.modes, found.modes)
    with pytest.raises(ValueError, match="no spectrum"):
        plain.eigenfunctions([1, 2, 3])


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("B", [None, [[0], [1], [0]]])
def test_lifted_states_that_no_input_reaches_are_kept(units, B):
    model = slow_manifold(units, B)
    found = dk.analyse(model)
    assert (found.minimal_size, found.controllable, found.observable) == (3, False, True)
    assert minimal(model) is model


@pytest.mark.parametrize("ranged", [True, False])
@pytest.mark.parametrize("driven", [True, False])
def test_a_reduction_keeps_the_free_response_of_a_lifted_model(ranged, driven):
    """The states are x, x² twice, a constant, one at rest, one unseen, a ramp and a past x²."""
    A, drift = np.diag([0.9, 0.7, 0.7, 1, 0.5, 0.3, 1, 0.2]), np.array([0, 0, 0, 0, 1, 0, 0.1, 0])
    C = np.array([[1, 1, 2, 1, 1, 0, 1, 1]])
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8))).Q
    lift = np.array([[1, 0, 0, 0, 0, 1, 0, 0], [0, 1, 1, 0, 0, 0, 0, 0], [0] * 7 + [1]]).T

    def encoder(size):
        builder = NetworkBuilder(size)
        terms = builder.add("take", 0, index=[0, 0, size - 1])
        powers = builder.add("power", terms, exponent=[1, 2, 2])
        weight = T @ lift * [1, 1, size > 1]
        builder.add("linear", powers, weight=weight, bias=T @ [0, 0, 0, 3, 2, 0, 0, 0])
        return builder.build()

    model = dk.build_model(T @ A @ T.T, T[:, : int(driven)], C=C @ T.T, sample_time=1)
    model = replace(model, drift=T @ drift, encoder=encoder(1), window_encoder=encoder(2 + driven))
    if ranged:
        model = replace(model, output_scaler=Scaler([1], [2], [-3], [4]))
    reduced, u = minimal(model), np.random.default_rng(1).normal(size=(30, int(driven)))
    assert reduced.latent_size == dk.analyse(model).minimal_size == 4
    for past in (None, dk.Log(u=u[:1], y=[2.5], sample_time=1)):
        np.testing.assert_allclose(reduced.simulate(u, -2, past), model.simulate(u, -2, past))


def test_an_encoder_that_is_not_defined_everywhere_is_analysed():
    model = dk.build_model(np.diag([0.9, 0.5]), [[1], [0]], C=[[1, 1]], sample_time=1)
    builder = NetworkBuilder(1)
    builder.add("concat", builder.add("log", 0), builder.add("exp", 0))
    model = replace(model, encoder=builder.build())
    assert dk.analyse(model).minimal_size == 2
    np.testing.assert_allclose(sum_of_modes(model, 2), free_run(model, 2))
