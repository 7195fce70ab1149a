"""CasADi functions called straight on NumPy memory."""

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array


class Buffered:
    """Calls a function on flat arrays of nonzeros, without conversion to and from ``DM``.

    That conversion takes longer than a whole hot-started QP solve.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(self._results):
            self._buffer.set_res(i, result.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        for memory, argument in zip(self._arguments, arguments, strict=True):
            memory[:] = argument
        self._evaluate()
        return [result.copy() for result in self._results]

    def __reduce__(self) -> tuple:
        """A copy needs memory of its own."""
        return type(self), (self._function,)

    def stats(self) -> dict:
        return self._buffer.stats()
