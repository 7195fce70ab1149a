"""Filters that run over many stretches at once must treat each as if it stood alone."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

from dmpc_koopman.identify.kinds.pem.signals import Input, Timeline

pytestmark = pytest.mark.parametrize("lengths", [[30], [10, 10, 10], [7, 1, 12, 7, 3]])


def stretches_of(lengths):
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]))]


@pytest.mark.parametrize("samples", [-1, 0, 1, 8, 40])
def test_a_delay_holds_the_ends_of_each_stretch(lengths, samples):
    stretches, x = stretches_of(lengths), np.random.default_rng(0).normal(size=(2, 30))
    sources = [np.clip(np.arange(30)[s] - samples, s.start, s.stop - 1) for s in stretches]
    assert np.array_equal(Timeline(stretches).delayed(x, samples), x[:, np.concatenate(sources)])


def test_a_lag_starts_each_stretch_at_rest(lengths):
    stretches, x = stretches_of(lengths), np.random.default_rng(0).normal(size=30)
    u = Input(x, Timeline(stretches))
    for pole in [*np.linspace(0.1, 0.9, 20), 0.1, 0.9]:  # more than it remembers
        expected = [lfilter([1 - pole], [1, -pole], x[s] - x[s][0]) + x[s][0] for s in stretches]
        assert np.allclose(u.lagged(((1.0, -pole),)), np.concatenate(expected))
