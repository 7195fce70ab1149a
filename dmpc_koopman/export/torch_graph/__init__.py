"""Torch modules as networks and CasADi functions, by tracing the operations that they run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from dmpc_koopman.export.symbolic import network_expression
from dmpc_koopman.export.torch_graph.borrowing import borrowed
from dmpc_koopman.export.torch_graph.calling import Call, Sizes
from dmpc_koopman.export.torch_graph.precision import Float64
from dmpc_koopman.export.torch_graph.recording import Snapshot, recording
from dmpc_koopman.export.torch_graph.replay import replay
from dmpc_koopman.models.network import Network

_TOLERANCE = 1e-9
_SLOPE_TOLERANCE = 1e-6  # torch's own slope of hardsigmoid is rounded to float32
_SIZES = (0.1, 1, 1, 10, 100)  # of the inputs that a conversion is checked on
_SAMPLE, _VECTOR, _SEQUENCE = (1,), (), (1, 1)  # the axes before an argument's own


def torch_to_casadi(
    module: Callable[..., Any], input_size: Sizes, *, name: str = "network"
) -> ca.Function:
    """A pure CasADi function ``y = f(x)`` of column vectors, for numbers, SX and MX alike.

    The module is traced on one sample, in float64 and evaluation mode, and is left as it was.
    Values are then checked against torch to 1e-9, and Jacobians to 1e-6.

    Args:
        module: A ``torch.nn.Module``, method or function. Several results are joined in order.
        input_size: The length of its argument. For ``forward(x, u)`` give ``(2, 1)``, or
            ``{"x": 2, "u": 1}`` to pass them by keyword; ``f`` then takes two arguments as well.

    Raises:
        ValueError: It names an operation that is not supported, or says that the check failed.
    """
    call = Call.of(module, input_size)
    network = _converted(call)
    args = [ca.MX.sym(key, size) for key, size in call.sizes.items()]
    y = ca.densify(network_expression(network, ca.vertcat(*args)))
    return ca.Function(name, args, [y], list(call.sizes), ["out" if "y" in call.sizes else "y"])


def torch_to_network(module: Callable[..., Any], input_size: int) -> Network:
    return _converted(Call.of(module, input_size))


def _converted(call: Call) -> Network:
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.random.fork_rng(devices=[]),
        sdpa_kernel(SDPBackend.MATH),  # attention as products, not as one fused operation
    ):
        errors: list[Exception] = []
        for batch in (_SAMPLE, _VECTOR, _SEQUENCE):
            with Float64(), borrowed(call.function) as modules:
                if batch == _SEQUENCE and not any(isinstance(m, torch.nn.RNNBase) for m in modules):
                    break
                forward = partial(call, batch=batch)
                x = torch.ones(call.size, dtype=torch.float64)
                try:
                    with recording(x) as steps:
                        y = forward(x)
                except Exception as error:  # the user's code may raise anything
                    errors.append(error)
                    continue
                with torch._C.DisableTorchFunction():
                    network = replay(steps, Snapshot(x), Snapshot(y))
                _check(network, forward, x, y)
                return network
    raise ValueError(call.explain(errors[0])) from errors[0]


def _check(network: Network, forward: Callable[[Tensor], Tensor], x0: Tensor, y0: Tensor) -> None:
    """Compare CasADi's results with torch's. ``y0`` is what the traced run gave for ``x0``."""
    x = ca.MX.sym("x", network.input_size)
    y = ca.densify(network_expression(network, x))
    value, slope = ca.Function("value", [x], [y]), ca.Function("slope", [x], [ca.jacobian(y, x)])
    random = np.random.default_rng(0)
    samples = [size * random.normal(size=network.input_size) for size in _SIZES]
    points = [*samples, *map(np.abs, samples)]  # some domains are positive

    gaps = [_gap(value(point), forward(torch.tensor(point))) for point in points]
    if _gap(forward(x0).detach().numpy(), y0):
        raise ValueError(
            "the module gives different results for the same input, so it keeps a state between "
            "calls or draws random numbers; make the state an argument and a result"
        )
    if any(gaps):
        raise ValueError(
            f"the conversion's value differs from torch's by {np.max(gaps):.2g}; the module "
            "probably keeps a state between calls, or computes outside torch"
        )
    for point in points:
        try:
            expected = torch.autograd.functional.jacobian(forward, torch.tensor(point))
        except RuntimeError:  # writing in place can defeat autograd, but not the traced network
            return
        if gap := _gap(slope(point), expected, _SLOPE_TOLERANCE):
            raise ValueError(
                f"the conversion's Jacobian differs from torch's by {gap:.2g}; the module probably "
                "hides a dependence from autograd, with detach(), .data or a backward of its own"
            )


def _gap(ours: Any, theirs: Tensor, tolerance: float = _TOLERANCE) -> float:
    """The largest difference, or 0 if it is within the tolerance."""
    expected = theirs.detach().numpy().ravel()
    if not np.isfinite(expected).all():  # outside the module's own domain
        return 0
    found = np.array(ours).ravel()
    gap = np.abs(found - expected).max() if found.shape == expected.shape else np.inf
    return 0 if gap <= tolerance * max(1, np.abs(expected).max()) else gap
