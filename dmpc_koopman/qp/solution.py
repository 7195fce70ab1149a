"""One solve's answer in do-mpc's terms."""

from collections.abc import Callable
from functools import cached_property

from dmpc_koopman._common import Array


class Solution:
    """The planned inputs at once, and everything else when it is first asked for."""

    def __init__(
        self, plan: Array, x: Callable[[], Array], multipliers: Callable[[Array], Array]
    ) -> None:
        self.plan = plan  # (horizon, inputs), scaled like ``opt_x``
        self._x, self._multipliers = x, multipliers

    @cached_property
    def x(self) -> Array:
        return self._x()

    @cached_property
    def multipliers(self) -> Array:
        """Those of the variables' bounds, then those of the constraints."""
        return self._multipliers(self.x)
