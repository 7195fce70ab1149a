"""Torch modules as networks and CasADi functions, by tracing the operations that they run."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import casadi as ca
import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from dmpc_koopman.export.symbolic import network_expression
from dmpc_koopman.export.torch_graph.operations import translate
from dmpc_koopman.export.torch_graph.traced import Tape, Traced
from dmpc_koopman.models.network import Network

_TOLERANCE = 1e-9
_SIZES = (0.1, 1, 1, 10, 100)  # of the inputs that a conversion is checked on


def torch_to_casadi(
    module: Callable[..., Any], input_size: int, *, name: str = "network"
) -> ca.Function:
    """A pure CasADi function ``y = f(x)`` of column vectors, for numbers, SX and MX alike.

    The module is traced on one sample, as a copy in float64 and evaluation mode, so a custom
    ``forward`` works. Values and Jacobians are then checked against torch to 1e-9.

    Args:
        module: A ``torch.nn.Module`` or function of one tensor. Several results are joined.

    Raises:
        ValueError: It names an operation that is not supported, or says that the check failed.
    """
    return _checked(module, input_size, name)[1]


def torch_to_network(module: Callable[..., Any], input_size: int) -> Network:
    return _checked(module, input_size, "network")[0]


def _checked(module: Any, input_size: int, name: str) -> tuple[Network, ca.Function]:
    if not isinstance(input_size, int | np.integer) or input_size < 1:
        raise ValueError(f"input_size must be a positive whole number, not {input_size!r}")
    forward = _flat_forward(module, int(input_size))
    network, x = _trace(forward, int(input_size)), ca.MX.sym("x", int(input_size))
    y = ca.densify(network_expression(network, x))
    both = ca.Function("check", [x], [y, ca.jacobian(y, x)])
    random = np.random.default_rng(0)
    for size in _SIZES:
        sample = size * random.normal(size=input_size)
        for point in map(torch.tensor, (sample, np.abs(sample))):  # some domains are positive
            expected = forward(point), torch.autograd.functional.jacobian(forward, point)
            for what, ours, theirs in zip(
                ("value", "Jacobian"), both(point.numpy()), expected, strict=True
            ):
                _compare(what, ours.full().ravel(), theirs.detach().numpy().ravel())
    return network, ca.Function(name, [x], [y], ["x"], ["y"])


def _compare(what: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    if not np.isfinite(theirs).all():  # outside the module's own domain
        return
    gap = np.abs(ours - theirs).max()
    if not gap <= _TOLERANCE * max(1, np.abs(theirs).max()):
        raise ValueError(
            f"the conversion's {what} differs from torch's by {gap:.2g}; the module probably uses "
            "NumPy, float32, detach() or a state of its own, which tracing cannot follow"
        )


def _flat_forward(module: Any, size: int) -> Callable[[torch.Tensor], torch.Tensor]:
    """The module as a function of flat vectors, given a batch of one if it takes that."""
    if isinstance(module, torch.nn.Module):
        module = deepcopy(module).to("cpu", torch.float64).eval()
        for parameter in module.parameters():
            parameter.requires_grad = False

    def taking(shape: tuple[int, ...]) -> Callable[[torch.Tensor], torch.Tensor]:
        def forward(x: torch.Tensor) -> torch.Tensor:
            result = module(x.clone().reshape(shape))
            parts = result if isinstance(result, tuple | list) else [result]
            if not all(isinstance(part, torch.Tensor) for part in parts):
                raise ValueError(f"the module must return tensors, not {type(result).__name__}")
            return torch.cat([part.reshape(-1) for part in parts])

        return forward

    errors = []
    for forward in map(taking, [(1, size), (size,)]):
        try:
            with torch.random.fork_rng(devices=[]):
                forward(torch.ones(size, dtype=torch.float64))
            return forward
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            errors.append(str(error).splitlines()[0])
    raise ValueError(f"the module does not run on {size} inputs in float64: {errors[0]}")


def _trace(forward: Callable[[torch.Tensor], torch.Tensor], size: int) -> Network:
    """Record torch's own operations, without in-place ones, and replay them on a tape."""
    try:
        graph = make_fx(torch.func.functionalize(forward))(torch.ones(size, dtype=torch.float64))
    except RuntimeError as error:
        raise ValueError(
            "the module cannot be traced, as happens with an if, item() or numpy() on its input; "
            f"use torch.where for branches. Torch says: {str(error).splitlines()[0]}"
        ) from error
    tape = Tape(size)
    interpreter = _Replay(graph)
    interpreter.extra_traceback = False
    result = interpreter.run(tape.input)
    return tape.finish(result if isinstance(result, Traced) else tape.constant(result))


class _Replay(torch.fx.Interpreter):
    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        return translate(target, args, kwargs)
