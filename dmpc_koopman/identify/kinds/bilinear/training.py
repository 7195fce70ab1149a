"""One small bilinear model, and its fit by Levenberg–Marquardt steps."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.bilinear.loads import best_gains, less_loads
from dmpc_koopman.identify.kinds.bilinear.stability import Barrier
from dmpc_koopman.identify.options import BilinearOptions
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows

_BARRIER_WEIGHT = 3.0  # relative to the ridge


class Parts(NamedTuple):
    """With w = [z 1]:   z₀ = E [y₀ 1]    z⁺ = Σₐ [1 u]ₐ F[:, a] w    y = C w + V tanh(W w)"""

    F: Array
    E: Array
    C: Array
    W: Array
    V: Array


class _Run(NamedTuple):
    """A simulation of windows. The first two axes are (samples, windows)."""

    y: Array
    v: Array  # [1 u]
    w: Array  # [z 1]
    A: Array
    hidden: Array


class Member:
    """The weights are ``centre + scale · θ``, and the fit minimises::

        mean squared simulation error + ridge · (‖θ‖² + 3 · barrier)

    The centre is a set of lags from fast to slow. Each state's row is scaled by its rate, so
    that θ measures changes of gain and not of one step. No step may cross the barrier.
    """

    def __init__(
        self, data: Dataset, size: int, box: Array, options: BilinearOptions, rng: Generator
    ) -> None:
        n, m, p, h = size, data.u.shape[1], data.y.shape[1], options.decoder_size
        self._shapes = [(n, 1 + m, n + 1), (n, p + 1), (p, n + 1), (h, n + 1), (p, h)]
        self._barrier = Barrier(box, 0.9999 if options.stable else 1.05)
        rates = np.geomspace(2 / options.window, 0.7, n) * np.exp(0.3 * rng.normal(size=n))
        poles = np.exp(-np.maximum(rates, 1e-3))

        centre, start = np.zeros((2, *self._shapes[0]))
        centre[:, 0, :n] = np.diag(poles)
        start[:, 1:, n] = rng.normal(0, 0.5 / np.sqrt(m), (n, m))
        spreads = zip((0.3, 0.5, 0.05), self._shapes[2:], strict=True)
        self.theta = self._flat(start, 0, *(rng.normal(0, *spread) for spread in spreads))
        self._centre = self._flat(centre, 0, 0, 0, 0)
        scale = np.ones(centre.shape) * (1 - poles)[:, None, None]
        scale[:, 1:, :n] *= options.coupling * (data.dead_times == 0)[:, None]
        self._scale = self._flat(scale, 1, 1, 1, 1)
        self._in_barrier = np.arange(centre.size).reshape(centre.shape)[..., :n].ravel()
        self._damping = 0.1
        self._load_gains = np.zeros(p)

    @property
    def parts(self) -> Parts:
        return self._parts(self.theta)

    def predict(self, windows: Windows) -> Array:
        return _simulate(self.parts, windows).y.swapaxes(0, 1)

    def allow_for_loads(self, windows: Windows) -> None:
        """From now on, count only what the drift of the present errors does not predict."""
        self._load_gains = best_gains(*_errors(self.predict(windows), windows))

    def fit(self, windows: Windows, ridge: float, steps: int, tolerance: float) -> float:
        """Step until the cost has twice fallen by less than the tolerance. Returns the cost."""
        cost, stalls = self._cost(self.theta, windows, ridge), 0
        for _ in range(steps):
            before, cost = cost, self._step(windows, ridge, cost)
            stalls = stalls + 1 if cost > (1 - tolerance) * before else 0
            if stalls == 2:
                break
        return cost

    def _step(self, windows: Windows, ridge: float, cost: float) -> float:
        gradient, hessian = self._quadratic_model(windows, ridge)
        for _ in range(12):
            try:
                factors = cho_factor(hessian + self._damping * np.eye(len(gradient)))
            except (LinAlgError, ValueError):
                self._damping *= 3
                continue
            step = -cho_solve(factors, gradient)
            for _ in range(8):  # stop well short of the barrier
                if np.isfinite(self._barrier(self._parts(self.theta + 1.3 * step).F[..., :-1])):
                    break
                step *= 0.6
            if (reached := self._cost(self.theta + step, windows, ridge)) < cost:
                self.theta, self._damping = self.theta + step, self._damping / 3
                return reached
            self._damping *= 3
        self._damping = 0.01
        return cost

    def _cost(self, theta: Array, windows: Windows, ridge: float) -> float:
        parts = self._parts(theta)
        if np.isinf(barrier := self._barrier(parts.F[..., :-1])):
            return np.inf
        errors, known = _errors(_simulate(parts, windows).y.swapaxes(0, 1), windows)
        errors = less_loads(errors, known, self._load_gains)[known]
        return float(np.mean(errors**2) + ridge * (theta @ theta + _BARRIER_WEIGHT * barrier))

    def _quadratic_model(self, windows: Windows, ridge: float) -> tuple[Array, Array]:
        """Half the cost's gradient, and half its Gauss–Newton Hessian."""
        parts = self.parts
        run = _simulate(parts, windows)
        errors, known = _errors(run.y.swapaxes(0, 1), windows)
        errors, J = (
            less_loads(values, known, self._load_gains)[known].astype(float)
            for values in (errors, _jacobian(parts, run, windows.y[:, 0]))
        )
        gradient, hessian = J.T @ errors / len(J), J.T @ J / len(J)
        slope, curvature = self._barrier.derivatives(parts.F[..., :-1])
        weight, inside = ridge * _BARRIER_WEIGHT / 2, self._in_barrier
        gradient[inside] += weight * slope
        hessian[np.ix_(inside, inside)] += weight * curvature
        hessian = hessian * np.outer(self._scale, self._scale) + ridge * np.eye(len(hessian))
        return gradient * self._scale + ridge * self.theta, hessian

    def _flat(self, *parts: Array | float) -> Array:
        pairs = zip(parts, self._shapes, strict=True)
        return np.concatenate([np.broadcast_to(*pair).ravel() for pair in pairs], dtype=float)

    def _parts(self, theta: Array) -> Parts:
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        pieces = np.split(self._centre + self._scale * theta, ends[:-1])
        return Parts(*map(np.reshape, pieces, self._shapes))


def _errors(predicted: Array, windows: Windows) -> tuple[Array, NDArray[np.bool_]]:
    """The errors, which are zero where nothing is known, and where that is. Samples come first."""
    known = np.isfinite(windows.y)
    return np.where(known, predicted - windows.y, 0).swapaxes(0, 1), known.swapaxes(0, 1)


def _with_one(x: Array) -> Array:
    return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)


def _simulate(parts: Parts, windows: Windows) -> _Run:
    n, v = len(parts.F), np.roll(_with_one(windows.u.swapaxes(0, 1)), 1, axis=-1)
    laws = np.tensordot(v, parts.F, (-1, 1))
    w = np.ones((*v.shape[:2], n + 1, 1))
    w[0, :, :n, 0] = _with_one(windows.y[:, 0]) @ parts.E.T
    for k in range(len(v) - 1):
        np.matmul(laws[k], w[k], out=w[k + 1, :, :n])
    hidden = np.tanh(w[..., 0] @ parts.W.T)
    return _Run(w[..., 0] @ parts.C.T + hidden @ parts.V.T, v, w[..., 0], laws[..., :n], hidden)


def _jacobian(parts: Parts, run: _Run, y0: Array) -> Array:
    """The derivatives of y by all the weights, in single precision, which halves the time."""
    length, count, p = run.y.shape
    n, per_row = len(parts.F), parts.F[0].size
    ends = np.cumsum([part.size for part in parts])
    J = np.zeros((length, count, p, ends[-1]), dtype=np.float32)
    through = parts.V * (1 - run.hidden**2)[:, :, None]
    J[..., ends[2] : ends[3]] = (through[..., None] * run.w[:, :, None, None]).reshape(
        *J.shape[:3], -1
    )
    for start, values in ((ends[1], run.w), (ends[3], run.hidden)):
        for i, first in enumerate(start + values.shape[-1] * np.arange(p)):
            J[:, :, i, first : first + values.shape[-1]] = values

    # The state's derivatives by F and E obey S⁺ = A S + (what row i of F adds to state i).
    C = (parts.C[:, :n] + through @ parts.W[:, :n]).astype(np.float32)
    A = run.A.astype(np.float32)
    added = (run.v[..., None] * run.w[:, :, None]).reshape(length, count, 1, -1).astype(np.float32)
    S = np.zeros((2, count, n, ends[1]), dtype=np.float32)
    S[0, :, :, ends[0] :] = np.einsum("ij,wk->wijk", np.eye(n), _with_one(y0)).reshape(count, n, -1)
    own_rows = np.einsum("swiij->swij", S[..., : ends[0]].reshape(2, count, n, n, per_row))
    for k in range(length):
        now, following = k % 2, 1 - k % 2
        np.matmul(C[k], S[now], out=J[k, :, :, : ends[1]])
        np.matmul(A[k], S[now], out=S[following])
        own_rows[following] += added[k]
    return J
