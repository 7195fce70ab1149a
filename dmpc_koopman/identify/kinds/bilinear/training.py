"""One small bilinear model, and its fit by Levenberg–Marquardt steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.bilinear.loads import LoadFilter, best_gains
from dmpc_koopman.identify.kinds.bilinear.stability import Barrier
from dmpc_koopman.identify.options import BilinearOptions
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows

_BARRIER_WEIGHT = 3.0  # relative to the ridge
_SLOPES_AT_ONCE = 250_000  # so that they stay in the processor's cache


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
    hidden: Array


class _Trial(NamedTuple):
    """What the weights θ give on some windows. Errors are less the loads."""

    cost: float
    run: _Run
    errors: Array
    known: NDArray[np.bool_]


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
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes]).tolist()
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
        now, stalls = self._trial(self.theta, windows, ridge), 0
        for _ in range(steps):
            before, now = now, self._step(windows, ridge, now)
            stalls = stalls + 1 if now.cost > (1 - tolerance) * before.cost else 0
            if stalls == 2:
                break
        return now.cost

    def _step(self, windows: Windows, ridge: float, now: _Trial) -> _Trial:
        gradient, hessian = self._quadratic_model(windows, ridge, now)
        for _ in range(12):
            damped = hessian.copy()
            damped[np.diag_indices_from(damped)] += self._damping
            try:
                factors = cho_factor(damped.T, lower=True, overwrite_a=True)
            except (LinAlgError, ValueError):
                self._damping *= 3
                continue
            step = -cho_solve(factors, gradient, check_finite=False)
            for _ in range(8):  # stop well short of the barrier
                if np.isfinite(self._barrier(self._parts(self.theta + 1.3 * step).F[..., :-1])):
                    break
                step *= 0.6
            with np.errstate(all="ignore"):  # beyond the barrier, a run may overflow
                trial = self._trial(self.theta + step, windows, ridge)
            if trial.cost < now.cost:
                self.theta, self._damping = self.theta + step, self._damping / 3
                return trial
            self._damping *= 3
        self._damping = 0.01
        return now

    def _trial(self, theta: Array, windows: Windows, ridge: float) -> _Trial:
        parts = self._parts(theta)
        run = _simulate(parts, windows)
        errors, known = _errors(run.y.swapaxes(0, 1), windows)
        errors = LoadFilter(self._load_gains)(errors, known)
        penalty = theta @ theta + _BARRIER_WEIGHT * self._barrier(parts.F[..., :-1])
        return _Trial(float(np.mean(errors[known] ** 2) + ridge * penalty), run, errors, known)

    def _quadratic_model(self, windows: Windows, ridge: float, now: _Trial) -> tuple[Array, Array]:
        """Half the cost's gradient, and half its Gauss–Newton Hessian."""
        parts, size, less_loads = self.parts, len(self.theta), LoadFilter(self._load_gains)
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for samples, slopes in _jacobian(parts, now.run, windows.y[:, 0]):
            known = now.known[samples]
            J = less_loads(slopes, known)[known]
            gradient += now.errors[samples][known].astype(J.dtype) @ J
            hessian += J.T @ J
        gradient /= now.known.sum()
        hessian /= now.known.sum()
        slope, curvature = self._barrier.derivatives(parts.F[..., :-1])
        weight, inside = ridge * _BARRIER_WEIGHT / 2, self._in_barrier
        gradient[inside] += weight * slope
        hessian[np.ix_(inside, inside)] += weight * curvature
        hessian *= self._scale
        hessian *= self._scale[:, None]
        hessian[np.diag_indices(size)] += ridge
        return gradient * self._scale + ridge * self.theta, hessian

    def _flat(self, *parts: Array | float) -> Array:
        pairs = zip(parts, self._shapes, strict=True)
        return np.concatenate([np.broadcast_to(*pair).ravel() for pair in pairs], dtype=float)

    def _parts(self, theta: Array) -> Parts:
        pieces = np.split(self._centre + self._scale * theta, self._ends[:-1])
        return Parts(*map(np.reshape, pieces, self._shapes))


def _errors(predicted: Array, windows: Windows) -> tuple[Array, NDArray[np.bool_]]:
    """The errors, which are zero where nothing is known, and where that is. Samples come first."""
    known = np.isfinite(windows.y)
    return np.where(known, predicted - windows.y, 0).swapaxes(0, 1), known.swapaxes(0, 1)


def _with_one(x: Array) -> Array:
    return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)


def _simulate(parts: Parts, windows: Windows) -> _Run:
    count, length, inputs = windows.u.shape
    n, F = len(parts.F), parts.F.reshape(len(parts.F), -1)
    v, w = np.ones((length, 1 + inputs, count)), np.ones((length, n + 1, count))  # windows last
    v[:, 1:], w[0, :n] = windows.u.transpose(1, 2, 0), parts.E @ _with_one(windows.y[:, 0]).T
    for v_k, w_k, following in zip(v[:, :, None], w, w[1:, :n], strict=False):
        np.dot(F, (v_k * w_k).reshape(-1, count), out=following)
    hidden = np.tanh(parts.W @ w)
    return _Run((parts.C @ w + parts.V @ hidden).mT, v.mT, w.mT, hidden.mT)


def _jacobian(parts: Parts, run: _Run, y0: Array) -> Iterator[tuple[slice, Array]]:
    """The derivatives of y by all the weights, for a few samples at a time.

    They are in single precision, which halves the time. Each array overwrites the one before.
    """
    F, _, C, W, V = (part.astype(np.float32) for part in parts)
    v, w, hidden = (np.ascontiguousarray(x, np.float32) for x in (run.v, run.w, run.hidden))
    (length, count, p), n = run.y.shape, len(F)
    ends = np.cumsum([part.size for part in parts])
    through = V * (1 - hidden**2)[:, :, None]
    by_state = C[:, :n] + np.tensordot(through, W[:, :n], 1)

    # The state's derivatives by F and E obey S⁺ = A S + (what row i of F adds to state i).
    S = np.zeros((2, count, n, ends[1]), dtype=np.float32)
    S[0, :, :, ends[0] :] = np.einsum("ij,wk->wijk", np.eye(n), _with_one(y0)).reshape(count, n, -1)
    own_rows = np.einsum("swiij->swij", S[..., : ends[0]].reshape(2, count, n, n, -1))
    at_once = max(_SLOPES_AT_ONCE // ends[-1], ends[-1]) // (count * p) + 1
    storage = np.zeros((at_once, count, p, ends[-1]), dtype=np.float32)
    for first in range(0, length, at_once):
        part = slice(first, first + at_once)
        A = np.tensordot(v[part], F[..., :n], (-1, 1))
        added = np.einsum("kwa,kwb->kwab", v[part], w[part]).reshape(len(A), count, 1, -1)
        J = storage[: len(A)]
        for k in range(len(J)):
            now, following = (first + k) % 2, (first + k + 1) % 2
            np.matmul(by_state[first + k], S[now], out=J[k, :, :, : ends[1]])
            np.matmul(A[k], S[now], out=S[following])
            own_rows[following] += added[k]

        by_W = np.einsum("kwih,kwb->kwihb", through[part], w[part])
        J[..., ends[2] : ends[3]] = by_W.reshape(*J.shape[:3], -1)
        for start, values in ((ends[1], w[part]), (ends[3], hidden[part])):
            for i, column in enumerate(start + values.shape[-1] * np.arange(p)):
                J[:, :, i, column : column + values.shape[-1]] = values
        yield part, J
