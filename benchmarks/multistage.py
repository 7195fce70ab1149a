"""The strongest peer: PIQP's multistage solver on a hand-built sparse QP that is set up once.

The variables are [u, z, slacks] for each step in turn, the fastest of the six orders.
A step changes only the vectors. The tolerances are PIQP's defaults.
"""

import numpy as np
import piqp
from scipy import sparse

import dmpc_koopman as dk
from benchmarks.common import soft_limits
from dmpc_koopman._common import Array
from dmpc_koopman.problem.schedule import at


class Multistage:
    """For a linear model, prices on the inputs, move costs, and constant hard and soft limits."""

    def __init__(self, model: dk.OffsetFreeModel, study: dk.Study) -> None:
        identified, self._study = model.identified, study
        n, m, N = identified.latent_size, model.n_u, study.control.horizon
        origin = np.zeros(n), np.zeros(m)
        (A, B), drift = identified.step_jacobians(*origin), identified.step(*origin)
        self._y_zero, C = identified.decode_jacobian(origin[0])
        specs = list(study.signals.values())
        hinges = [
            (i, hinge) for i, name in enumerate(study.signals) for hinge in soft_limits(study, name)
        ]
        width = n + m + len(hinges)
        u, z, slacks = np.split(np.eye(width), [m, n + m])
        self._u = np.arange(N)[:, None] * width + np.arange(m)

        # The z of stage k is the state after u(k).
        each, before = sparse.eye_array(N), sparse.eye_array(N, k=-1)
        dynamics = sparse.kron(each, z - B @ u) - sparse.kron(before, A @ z)
        self._A, self._drift = A, np.tile(drift, N)

        signals = np.vstack([u, C @ z])
        limits = [(i, spec.min, spec.max) for i, spec in enumerate(specs) if i >= m]
        rows = [signals[i] for i, *_ in limits]
        for (i, hinge), slack in zip(hinges, slacks, strict=True):
            rows.append(signals[i] - hinge.sign * slack)
            limits.append((i, *sorted([hinge.level, -hinge.sign * np.inf])))
        self._limited, self._lower, self._upper = map(np.array, zip(*limits, strict=True))

        self._weights = 2 * np.array([spec.move_cost for spec in study.inputs.values()])
        moves = sparse.kron(each - before, u)
        P = moves.T @ sparse.diags_array(np.tile(self._weights, N)) @ moves
        self._penalties = np.tile(np.array([hinge.price for _, hinge in hinges]) @ slacks, N)
        box = np.tile([[-np.inf], [np.inf]], width)
        box[:, :m] = np.transpose([(s.min, s.max) for s in study.inputs.values()])
        box[0, n + m :] = 0

        self._solver = piqp.SparseSolver()
        self._solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        P, dynamics, G = (_csc(matrix) for matrix in (P, dynamics, sparse.kron(each, rows)))
        vectors = self._vectors(np.zeros(model.n_x), np.zeros(m), 0.0)
        x_l, x_u = np.tile(box, N)
        self._solver.setup(P=P, A=dynamics, G=G, x_l=x_l, x_u=x_u, **vectors)

    def __call__(self, x: Array, u_prev: Array, now: float) -> Array:
        self._solver.update(**self._vectors(x.ravel(), u_prev, now))
        self._solver.solve()
        return self._solver.result.x[self._u[0]]

    def _vectors(self, x: Array, u_prev: Array, now: float) -> dict[str, Array]:
        (N, m), n = self._u.shape, len(self._A)
        times = now + self._study.control.sample_time * np.arange(N)
        c, b = self._penalties.copy(), self._drift.copy()
        c[self._u] = np.transpose([at(spec.price, times) for spec in self._study.inputs.values()])
        c[self._u[0]] -= self._weights * u_prev
        b[:n] += self._A @ x[:n]
        offsets = np.concatenate([np.zeros(m), self._y_zero + x[n:]])[self._limited]
        h_l, h_u = np.tile(self._lower - offsets, N), np.tile(self._upper - offsets, N)
        return {"c": c, "b": b, "h_l": h_l, "h_u": h_u}


def _csc(matrix: sparse.sparray) -> sparse.csc_matrix:
    matrix = sparse.csc_matrix(matrix)
    matrix.eliminate_zeros()
    return matrix
