"""Networks and models as CasADi expressions."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network, Node
from dmpc_koopman.models.scaler import Scaler

_BLOCK = 2000  # weights


def _ramp(x: Any) -> Any:
    """max(x, 0), with torch's slope of 0 at the kink."""
    return x * (x > 0)


def _elu(x: Any) -> Any:
    above = _ramp(x)
    return above + ca.expm1(x - above)


def _softplus(x: Any) -> Any:
    negative = 2 * (x <= 0) - 1  # x · negative is −|x|, and the two slopes add up at 0
    return _ramp(x) + ca.log1p(ca.exp(x * negative))


# No exponential here sees a positive argument, so values and derivatives never overflow.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "relu": _ramp,
    "elu": _elu,
    "tanh": ca.tanh,
    "sigmoid": lambda x: 0.5 + 0.5 * ca.tanh(0.5 * x),
    "softplus": _softplus,
    "erf": ca.erf,
    "exp": ca.exp,
    "log": ca.log,
    "sin": ca.sin,
    "cos": ca.cos,
    "positive": lambda x: x > 0,
    "where": lambda c, a, b: ca.if_else(c, a, b),
    "add": lambda a, b: a + b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "max": ca.fmax,
}


def network_expression(network: Network, x: Any) -> Any:
    """The network applied to a column of SX or MX."""
    results = [x]
    for node in network.nodes:
        results.append(_apply(node, *(results[source] for source in node.sources)))
    return results[-1]


def _apply(node: Node, *args: Any) -> Any:
    x, arrays = args[0], node.arrays
    match node.op:
        case "linear":
            return _affine(arrays["weight"], x, arrays["bias"])
        case "scale":
            return ca.DM(arrays["weight"]) * x + ca.DM(arrays["bias"])
        case "power":
            return x ** ca.DM(arrays["exponent"])
        case "take":
            return x[arrays["index"].tolist(), 0]
        case "concat":
            return ca.vertcat(*args)
    return _ELEMENTWISE[node.op](*args)


def _times(matrix: Any, x: Any) -> Any:
    """A product that leaves out the matrix's zeros."""
    return ca.mtimes(ca.sparsify(ca.DM(matrix)), x)


def _affine(weight: Any, x: Any, bias: Any) -> Any:
    """By blocks of columns: MX copies its constants at every call, and a block fits the cache."""
    result, width = type(x)(ca.DM(bias)), max(1, _BLOCK // len(weight))
    for start in range(0, weight.shape[1], width):
        block = ca.sparsify(ca.DM(weight[:, start : start + width]))
        result = ca.mac(block, x[start : start + block.size2()], result)
    return result


def standardise(scaler: Scaler, physical: Any) -> Any:
    return (physical - ca.DM(scaler.mean)) / ca.DM(scaler.scale)


def encode(model: Model, y: Any) -> Any:
    return network_expression(model.encoder, standardise(model.output_scaler, y))


def encode_window(model: Model, y: Any, u_past: Any, y_past: Any) -> Any:
    """The pasts hold one sample in each row, the oldest first."""
    assert model.window_encoder is not None
    scalers = (model.output_scaler, model.input_scaler, model.output_scaler)
    columns = (ca.horzsplit(signals) for signals in (y, u_past.T, y_past.T))
    window = [
        standardise(s, x) for s, samples in zip(scalers, columns, strict=True) for x in samples
    ]
    return network_expression(model.window_encoder, ca.vertcat(*window))


def step(model: Model, z: Any, u: Any) -> Any:
    u = standardise(model.input_scaler, u)
    following = _times(model.A, z) + _times(model.B, u) + ca.DM(model.drift)
    for factor, N in _couplings(model, u):
        following += factor * _times(N, z)
    return following


def state_matrix(model: Model, u: Any) -> Any:
    """The Jacobian of ``step`` by z, which is far cheaper this way than by differentiating."""
    couplings = _couplings(model, standardise(model.input_scaler, u))
    A = type(u)(ca.sparsify(ca.DM(model.A)))
    return sum((factor * ca.sparsify(ca.DM(N)) for factor, N in couplings), A)


def _couplings(model: Model, u: Any) -> list[tuple[Any, Any]]:
    """Each Nᵢ, with the standardised and clipped input that multiplies it."""
    if model.input_box is not None:  # fmin and fmax would halve the slope on the box's edge
        low, high = map(ca.DM, model.input_box)
        u = ca.if_else(u < low, low, ca.if_else(u > high, high, u))
    return [(u[i], N) for i, N in enumerate(() if model.N is None else model.N)]


def decode(model: Model, z: Any) -> Any:
    scaler = model.output_scaler
    return network_expression(model.decoder, z) * ca.DM(scaler.scale) + ca.DM(scaler.mean)
