"""Which form of a QP is solved soonest."""

import numpy as np
from scipy.sparse import csc_array

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.forms.condensing import Condensed
from dmpc_koopman.qp.forms.elimination import Chain
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import ParametricQP
from dmpc_koopman.qp.forms.reduction import Reduction, between_blocks
from dmpc_koopman.qp.settings import QPSettings
from dmpc_koopman.qp.solvers import backend
from dmpc_koopman.qp.solvers.base import Bounds, is_definite

# Eliminating the states squares their amplification in the Hessian's condition number.
MOST_AMPLIFICATION = 2e3
# Dense work grows with the cube of the horizon, and sparse work in proportion to it.
# The limits are for constant matrices, and for those that change at each step.
_MOST_DENSE_INPUTS = 1200, 600
_MOST_DENSE_INPUTS_WITH_FEW_STATES = 400, 100  # where the sparse form is cheap
_FEW_STATES = 3  # for each input
_MOST_FLAT_INPUTS = 60  # without curvature, each takes DAQP several iterations


def choose(
    problem: ParametricQP,
    layout: Layout,
    settings: QPSettings,
    bounds: Bounds,
    matrices: tuple[csc_array, csc_array],
    q: Array,
) -> tuple[Condensed, str, str]:
    """The scaled QP in its best form, the name of that form, and the solver for it."""
    asked, form = backend(settings.solver), settings.form

    def without(states: Mask, fold: bool = False, recursive: bool = False) -> Condensed | None:
        """None unless these states can be eliminated soundly."""
        try:
            reduction = Reduction(problem, layout, bounds, q, states, fold)
            chain = Chain(reduction, len(layout.initial)) if recursive else None
            condensed = Condensed(reduction, *matrices, chain)
        except (RuntimeError, ValueError):  # the dynamics are singular, or not square
            return None
        sound = form == "condensed" or condensed.amplification() < MOST_AMPLIFICATION
        return condensed if sound else None

    hands_over = form == "auto" and asked.sparse_stand_in is not None
    inputs = layout.movable(bounds).sum()
    few_states = hands_over and layout.states.sum() <= _FEW_STATES * inputs
    most = _MOST_DENSE_INPUTS_WITH_FEW_STATES if few_states else _MOST_DENSE_INPUTS
    small = inputs <= most[problem.matrices_vary]
    if form == "condensed" or (form == "auto" and small and not asked.prefers_sparse):
        dense = without(layout.states, asked.soft, layout.is_chain and problem.matrices_vary)
        if dense and (not hands_over or inputs <= _MOST_FLAT_INPUTS or is_definite(dense.H)):
            return dense, "condensed", settings.solver

    solver = asked.sparse_stand_in or settings.solver
    in_blocks = form == "auto" and backend(solver).multistage
    partial = without(between_blocks(problem, layout, bounds)) if in_blocks else None
    whole = np.zeros_like(layout.states)
    sparse = partial or Condensed(Reduction(problem, layout, bounds, q, whole, False), *matrices)
    return sparse, "sparse", solver


def is_too_large_for_dense(problem: ParametricQP, layout: Layout, bounds: Bounds) -> bool:
    return bool(layout.movable(bounds).sum() > _MOST_DENSE_INPUTS[problem.matrices_vary])
