import control
import numpy as np
import pytest

import dmpc_koopman as dk

s, z = control.tf("s"), control.tf([1, 0], [1], 1)


def matrix(*rows):
    rows = [list(row) for row in rows]
    numerators = [[g.num[0][0] for g in row] for row in rows]
    return control.tf(numerators, [[g.den[0][0] for g in row] for row in rows], rows[0][0].dt)


def over_one_denominator(poles, seed, size=3):
    """A system with as many states as poles, each channel of which has them all."""
    random = np.random.default_rng(seed)
    B, C = random.normal(size=(len(poles), size)), random.normal(size=(size, len(poles)))
    channels = ([control.ss(np.diag(poles), b[:, None], c, 0) for b in B.T] for c in C)
    numerator = lambda g: sum(  # noqa: E731
        g.C[0, k] * g.B[k, 0] * np.poly(np.delete(poles, k)) for k in range(len(poles))
    )
    return matrix(*([control.tf(numerator(g), np.poly(poles)) for g in row] for row in channels))


lag = 1 / (5 * s + 1)
CASES = {
    "inflow and outflow": (matrix([1 / s, -1 / (s * (2 * s + 1))]), 2),
    "one level shown twice": (matrix([1 / s], [3 * lag / s]), 2),
    "two levels": (matrix([1 / s, -1 / s], [0 * lag, 1 / s]), 2),
    "double integrator": (matrix([1 / s**2, 1 / s], [2 / s**2, 2 / s]), 2),
    "unstable": (matrix([1 / (s - 0.05), lag / (s - 0.05)]), 2),
    "repeated": (matrix([lag**4, lag**2, lag]), 4),
    "oscillating": (matrix([1 / (s**2 + 0.1)], [s / (s**2 + 0.1)]), 2),
    "cancelled": ((s + 1) / ((s + 1) * (s + 0.2)), 1),
    "close but distinct": (matrix([lag, 1 / (5.001 * s + 1), lag]), 2),
    "stiff": (matrix([1 / (1e5 * s + 1) / (s + 1), 1 / (1e5 * s + 1) / s]), 3),
    "units": (matrix([1e-9 / s, 1e-3 / s], [1e3 * lag, 2e9 * lag]), 2),
    "weak channel": (matrix([1 / s, 1 / s], [lag, 1e-12 / (s + 1)]), 3),
    "common denominator": (over_one_denominator([0, 0.02, -0.01, -0.1, -0.5, -2], 0), 6),
    "crowded denominator": (over_one_denominator(-np.geomspace(0.01, 1, 9), 1), 9),
    "dead time": (0.1 * z**-60 / (z - 0.9), 61),
    "discrete double integrator": (matrix([1 / (z - 1) ** 2, 1 / (z - 1)]), 2),
    "delayed level": (matrix([0.1 * z**-20 / (z - 1), -0.2 / (z - 1)]), 21),
    "two delayed inputs": (matrix([z**-30 / (z - 1), z**-12 / (z - 1)]), 31),
    "two delayed outputs": (matrix([z**-2 / (z - 1)], [z**-15 / (z - 1)]), 16),
    "delayed lags": (matrix([z**-40 / (z - 0.5)], [1e-6 * z**-10 / (z - 0.8)]), 42),
    "delayed column": (
        matrix([z**-1 / (z - 0.94), z**-3 / (z - 0.95)], [z**-7 / (z - 0.9), z**-3 / (z - 0.93)]),
        14,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_transfer_matrix_gets_its_mcmillan_degree_and_keeps_each_response(case):
    system, degree = CASES[case]
    model = dk.from_system(system, sample_time=1)
    assert model.latent_size == degree
    for i, j in np.ndindex(system.noutputs, system.ninputs):
        u = np.tile(np.eye(system.ninputs)[j], (120, 1))
        y = model.simulate(u, np.zeros(system.noutputs))[:, i]
        expected = control.step_response(system[i, j], np.arange(120.0)).outputs
        np.testing.assert_allclose(y, expected, atol=1e-6 * np.abs(expected).max() or 1e-9)


@pytest.mark.parametrize("case", sorted(CASES.keys() - {"weak channel"}))
def test_the_analysis_agrees_that_it_is_minimal(case):
    system, degree = CASES[case]
    found = dk.analyse(dk.from_system(system, sample_time=1))
    assert (found.minimal_size, found.controllable, found.observable) == (degree, True, True)


@pytest.mark.parametrize("case", ["dead time", "delayed level", "two delayed inputs"])
def test_a_model_with_dead_time_starts_at_rest(case):
    model = dk.from_system(CASES[case][0])
    u = np.full((80, len(model.inputs)), 3.0 if case == "dead time" else 0.0)
    np.testing.assert_allclose(model.simulate(u, [3]), 3)
