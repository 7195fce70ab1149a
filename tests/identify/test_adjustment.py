"""A model adjusted to a plant whose inputs act differently, against that plant itself."""

from dataclasses import replace

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.identify.adjustment import adjusted
from dmpc_koopman.models.modes import delayed_inputs

GAINS, OFFSETS = np.array([0.7, 1.2]), np.array([0.2, 0.0])


@pytest.mark.parametrize("bilinear", [False, True])
def test_it_finds_the_gains_from_a_narrow_log_and_keeps_dead_times(bilinear):
    """The first input passes through two registers, and the second multiplies the state."""
    A = np.array([[0.8, 0, 0, 0.4], [0.1, 0.6, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]])
    B, N = np.array([[0, 0.1], [0, 0.5], [1, 0], [0, 0]]), np.zeros((2, 4, 4))
    N[1, 0, 0] = 0.05
    old = replace(dk.build_model(A, B, C=np.eye(2, 4), sample_time=1), N=N if bilinear else None)
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, (100, 2)), 8, axis=0)
    y = old.simulate(GAINS * u + OFFSETS, [0, 0])
    y[100:110, 0] = np.nan
    new = adjusted(old, [dk.Log(u=u, y=y, sample_time=1)])
    assert list(new.info["adjusted_gains"].values()) == pytest.approx(GAINS, rel=0.03)
    assert delayed_inputs(new).tolist() == [-1, -1, 0, 0]
    far = np.tile([3.0, -2.5], (60, 1))
    expected = old.simulate(GAINS * far + OFFSETS, [0, 0])[-1]
    assert new.simulate(far, [0, 0])[-1] == pytest.approx(expected, rel=0.05)
