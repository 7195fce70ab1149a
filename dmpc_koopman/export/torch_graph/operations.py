"""Torch's operations in terms of a network's. At a kink, slopes are the ones that torch takes."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from dmpc_koopman.export.torch_graph.traced import Traced

# These only move entries about.
_MOVES = {
    "cat", "clone", "diag_embed", "diagonal_copy", "flip", "reflection_pad1d", "repeat",
    "replication_pad1d", "roll", "select_scatter", "slice_scatter", "stack", "unsafe_split",
    "unsafe_split_with_sizes", "_unsafe_view",
}  # fmt: skip
# So do these, as long as their indices do not depend on the input. Each has the indices' position.
_INDEXED = {"gather": 2, "index": 1, "index_put": 1, "index_select": 2}
# These are affine, as long as only one argument depends on the input.
_AFFINE = {
    "_adaptive_avg_pool2d", "addmm", "addmv", "avg_pool2d", "baddbmm", "bmm", "constant_pad_nd",
    "convolution", "cumsum", "dot", "mean", "mm", "mv", "sum", "trace", "tril", "triu",
}  # fmt: skip
_LARGEST = 1e300  # stands in for an infinite limit
VARYING_INDICES = "the module uses a mask or indices that depend on the input; use torch.where"


def translate(op: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
    """The result of one of torch's operations, some of whose arguments are ``Traced``.

    Where there are several results, None stands for one that is not translated.
    """
    name = op.overloadpacket.__name__.removesuffix("_")
    traced = _traced((args, kwargs))

    def given(value: torch.Tensor) -> Any:
        return op(*(value if arg is traced[0] else arg for arg in args), **kwargs)

    if name == "index_put" and _traced(args[1]) and len(args[1]) == 1:
        return _masked_assignment(*args)
    if name in _MOVES or name in _INDEXED:
        return _move(traced[0], name, op, args, kwargs)
    if name in _AFFINE and len(traced) == 1:
        return traced[0].affine(given)
    if name not in _RULES:
        raise ValueError(f"the torch operation {name!r} is not supported; write it with others")
    try:
        return _RULES[name](*args, **kwargs)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"the torch operation {name!r} is not supported in the form {op}"
        ) from error


def _traced(tree: Any) -> list[Traced]:
    return [x for x in tree_leaves(tree) if isinstance(x, Traced)]


def _move(some: Traced, name: str, op: Any, args: tuple, kwargs: dict) -> Any:
    """Apply the operation to the entries' numbers in place of their values."""
    indices = _INDEXED.get(name)
    if indices and _traced(args[indices]):
        raise ValueError(VARYING_INDICES)
    if name == "index_put" and any(args[3:]):
        raise ValueError("the torch operation 'index_put' is not supported with accumulate")

    def numbers(x: Any) -> torch.Tensor:
        return some.tape.lifted(x).entries + 1  # 0 is left for the zeros that an operation adds

    def entries(moved: torch.Tensor) -> Traced:
        zero = 0 if moved.all() else some.tape.constant(0).entries
        return Traced(some.tape, torch.where(moved > 0, moved - 1, zero))

    numbered = [
        arg if i == indices else tree_map_only((Traced, torch.Tensor), numbers, arg)
        for i, arg in enumerate(args)
    ]
    return tree_map(entries, op(*numbered, **kwargs))


def _masked_assignment(x: Any, masks: list[Traced], value: Any, accumulate: bool = False) -> Traced:
    """``x[mask] = number``, whose result has the same shape whatever the mask."""
    if accumulate or value.shape.numel() != 1 or masks[0].shape != x.shape:
        raise ValueError(VARYING_INDICES)
    return _where(masks[0], value, x)


def _lifted(a: Any, b: Any) -> Traced:
    """``a`` as a traced value, given that it or ``b`` is one."""
    return a if isinstance(a, Traced) else b.tape.constant(a)


def _where(condition: Any, a: Any, b: Any) -> Traced:
    return _lifted(condition, a if isinstance(a, Traced) else b).map("where", a, b)


def _maximum(a: Any, b: Any) -> Traced:
    return _lifted(a, b).map("max", b)


def _sum(x: Traced, dims: Any, keep: bool = True) -> Traced:
    return x.affine(lambda value: value.sum(dims, keep))


def _centred(x: Traced, dims: Any) -> Traced:
    return x.affine(lambda value: value - value.mean(dims, True))


def _fold(combine: Callable, x: Traced, dims: Any = (), keepdim: bool = False) -> Traced:
    """Combine the entries along some axes, or along all, two at a time."""
    dims = [dims] if isinstance(dims, int) else dims or range(len(x.shape))
    for dim in sorted({d % len(x.shape) for d in dims if x.shape}, reverse=True):
        parts = x.entries.split(1, dim) if keepdim else x.entries.unbind(dim)
        x = reduce(combine, [Traced(x.tape, part) for part in parts])
    return x


def _minimum(a: Any, b: Any) -> Traced:
    return -_maximum(-a, -b)


def _extreme(combine: Callable, x: Traced, dim: int | None = None, keepdim: bool = False) -> Any:
    """``max`` and ``min``, which also return indices if they are given an axis."""
    return _fold(combine, x) if dim is None else (_fold(combine, x, dim, keepdim), None)


def _max_pool(
    x: Traced, size: Any, stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil: bool = False
) -> tuple:
    if ceil or torch.as_tensor(padding).any():
        raise ValueError("max pooling is not supported with padding or ceil_mode")
    shape = torch.max_pool2d(x.entries.double(), size, stride, 0, dilation).shape
    planes = x.entries.reshape(-1, 1, *x.shape[-2:]).double()
    windows = torch.nn.functional.unfold(planes, size, dilation, 0, stride or size).long()
    return _fold(_maximum, Traced(x.tape, windows), 1).moved(lambda e: e.reshape(shape)), None


def _product(a: Traced, b: Traced) -> Traced:
    """The matrix product of two traced values."""
    return _sum(a.moved(lambda e: e.unsqueeze(-1)) * b.moved(lambda e: e.unsqueeze(-3)), -2, False)


def _plus_product(op: Any, bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Traced:
    product = translate(op, (a, b), {}) if _traced((a, b)) else op(a, b)
    return _add(product if alpha == 1 else product * alpha, bias, beta)


def _add(a: Any, b: Any, alpha: float = 1) -> Any:
    b = b if alpha == 1 else b * alpha
    return a + b if isinstance(a, Traced) else b + a


def _multiply(a: Any, b: Any) -> Any:
    return a * b if isinstance(a, Traced) else b * a


def _trilinear(*args: Any) -> Traced:
    """The sum of a product of three tensors, which is how ``nn.Bilinear`` is computed."""
    factors = []
    for factor, axes in zip(args[:3], args[3:6], strict=True):
        for axis in sorted(axes):
            unsqueeze = partial(torch.unsqueeze, dim=axis)
            factor = factor.moved(unsqueeze) if isinstance(factor, Traced) else unsqueeze(factor)
        factors.append(factor)
    return _sum(reduce(_multiply, factors), args[6], False)


def _variance(
    x: Traced, dim: Any = None, *, correction: Any = None, keepdim: bool = False
) -> Traced:
    squares = _sum(_centred(x, dim) ** 2, dim, keepdim)
    return squares / (
        x.shape.numel() / squares.shape.numel() - (1 if correction is None else correction)
    )


def _standardised(x: Traced, dims: list[int], eps: float) -> Traced:
    centred = _centred(x, dims)
    return centred * (_sum(centred**2, dims) / math.prod(x.shape[d] for d in dims) + eps) ** -0.5


def _weighted(x: Traced, weight: Any, bias: Any) -> tuple:
    """The results of a normalisation, without the statistics that follow the first."""
    return x * (1 if weight is None else weight) + (0 if bias is None else bias), None, None


def _by_channel(x: Traced, *vectors: Any) -> list[Any]:
    return [None if v is None else v.reshape(-1, *[1] * (len(x.shape) - 2)) for v in vectors]


def _layer_norm(x: Traced, shape: Any, weight: Any, bias: Any, eps: float) -> tuple:
    return _weighted(_standardised(x, list(range(-len(shape), 0)), eps), weight, bias)


def _group_norm(x: Traced, weight: Any, bias: Any, *settings: Any) -> tuple:
    samples, _, _, groups, eps = settings
    normal = _standardised(x.moved(lambda e: e.reshape(samples, groups, -1)), [2], eps)
    return _weighted(normal.moved(lambda e: e.reshape(x.shape)), *_by_channel(x, weight, bias))


def _batch_norm(x: Traced, *args: Any) -> tuple:
    *vectors, own_statistics, _, eps = args
    weight, bias, mean, variance = _by_channel(x, *vectors)
    if own_statistics:  # as in instance normalisation
        return _weighted(_standardised(x, [0, *range(2, len(x.shape))], eps), weight, bias)
    return _weighted((x - mean) / (variance + eps).sqrt(), weight, bias)


def _elu(x: Traced, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Traced:
    if alpha == scale == input_scale == 1:
        return x.map("elu")
    return _where(x > 0, x, (x * input_scale).map("elu") * alpha) * scale


def _softplus(x: Traced, beta: float = 1, threshold: float = 20) -> Traced:
    return _where(x * beta > threshold, x, (x * beta).map("softplus") / beta)


def _gelu(x: Traced, approximate: str = "none") -> Traced:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).map("tanh"))
    return 0.5 * x * (1 + (x / math.sqrt(2)).map("erf"))


def _hardtanh(x: Traced, low: float = -1, high: float = 1) -> Traced:
    low, high = _finite(low), _finite(high)
    return _where(x > low, _where(x < high, x, high), low)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Traced:
    x = _traced((x, min, max))[0].tape.lifted(x)
    x = x if min is None else _where(x < _finite(min), _finite(min), x)
    return x if max is None else _where(x > _finite(max), _finite(max), x)


def _finite(limit: Any) -> Any:
    if isinstance(limit, Traced):
        return limit
    return torch.as_tensor(limit, dtype=torch.float64).clamp(-_LARGEST, _LARGEST)


def _rrelu(x: Traced, _noise: Any, lower: float = 1 / 8, upper: float = 1 / 3, *_: Any) -> Traced:
    return _where(x > 0, x, x * ((lower + upper) / 2))


def _shrink(x: Traced, width: float, shift: float) -> Traced:
    return _where(x > width, x - shift, _where(x < -width, x + shift, 0))


def _glu(x: Traced, dim: int = -1) -> Traced:
    value, gate = (Traced(x.tape, half) for half in x.entries.chunk(2, dim))
    return value * gate.map("sigmoid")


def _softmax(x: Traced, dim: int, _precision: Any = None) -> Traced:
    weights = (x - _fold(_maximum, x, dim, True)).map("exp")
    return weights / _sum(weights, dim)


def _logsumexp(x: Traced, dims: Any, keepdim: bool = False) -> Traced:
    largest = _fold(_maximum, x, dims, True)
    total = _sum((x - largest).map("exp"), dims, keepdim).map("log")
    return total + largest.moved(lambda e: e.reshape(total.shape))


def _log_softmax(x: Traced, dim: int, _half_to_float: bool) -> Traced:
    shifted = x - _fold(_maximum, x, dim, True)
    return shifted - _sum(shifted.map("exp"), dim).map("log")


def _absolute(x: Traced) -> Traced:
    return x.map("relu") + (-x).map("relu")


def _norm(x: Traced, order: float = 2, dim: Any = None, keepdim: bool = False) -> Traced:
    if math.isinf(order):
        return _fold(_maximum if order > 0 else _minimum, _absolute(x), dim, keepdim)
    if order == 0:
        return _sum(x.nonzero(), dim, keepdim)
    return _root(_sum((x if order == 2 else _absolute(x)) ** order, dim, keepdim), order)


def _root(total: Traced, order: float) -> Traced:
    """With torch's slope of 0 at the origin, where solvers often start."""
    positive = total > 0
    return (total + (1 - positive)) ** (1 / order) * positive


def _power(base: Any, exponent: Any) -> Traced:
    if not isinstance(exponent, Traced):
        return base**exponent
    return (_lifted(base, exponent).map("log") * exponent).map("exp")


def _unequal(a: Any, b: Any) -> Traced:
    return _add(a, b, -1).nonzero()


def _both(a: Any, b: Any) -> Traced:
    return _lifted(a, b).nonzero() * _lifted(b, a).nonzero()


def _either(a: Any, b: Any) -> Traced:
    return _maximum(_lifted(a, b).nonzero(), _lifted(b, a).nonzero())


def _direct(op: str) -> Callable[[Traced], Traced]:
    return lambda x: x.map(op)


_RULES: dict[str, Callable[..., Any]] = {
    **{op: _direct(op) for op in ("relu", "tanh", "sigmoid", "exp", "log", "sin", "cos", "erf")},
    "add": _add,
    "sub": lambda a, b, alpha=1: _add(a, b, -alpha),
    "rsub": lambda a, b, alpha=1: _add(b, a, -alpha),
    "mul": _multiply,
    "addcmul": lambda a, b, c, value=1: _add(a, _multiply(b, c), value),
    "lerp": lambda a, b, weight: _add(a, _multiply(_add(b, a, -1), weight)),
    "div": lambda a, b: _lifted(a, b) / b,
    "neg": operator.neg,
    "pow": _power,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "reciprocal": lambda x: x**-1,
    "log1p": lambda x: (x + 1).map("log"),
    "expm1": lambda x: x.map("exp") - 1,
    "log2": lambda x: x.map("log") / math.log(2),
    "log10": lambda x: x.map("log") / math.log(10),
    "tan": lambda x: x.map("sin") / x.map("cos"),
    "sinh": lambda x: (x.map("exp") - (-x).map("exp")) / 2,
    "cosh": lambda x: (x.map("exp") + (-x).map("exp")) / 2,
    "abs": _absolute,
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "gt": lambda a, b: _lifted(a, b) > b,
    "lt": lambda a, b: _lifted(a, b) < b,
    "ge": lambda a, b: 1 - (_lifted(a, b) < b),
    "le": lambda a, b: 1 - (_lifted(a, b) > b),
    "eq": lambda a, b: 1 - _unequal(a, b),
    "ne": _unequal,
    **dict.fromkeys(("logical_and", "bitwise_and"), _both),
    **dict.fromkeys(("logical_or", "bitwise_or"), _either),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: 1 - x.nonzero()),
    "any": lambda x, *axes: _fold(_maximum, x.nonzero(), *axes),
    "all": lambda x, *axes: _fold(_minimum, x.nonzero(), *axes),
    "where": _where,
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "maximum": _maximum,
    "minimum": _minimum,
    "amax": partial(_fold, _maximum),
    "amin": partial(_fold, _minimum),
    "max": partial(_extreme, _maximum),
    "min": partial(_extreme, _minimum),
    "prod": partial(_fold, _multiply),
    "max_pool2d_with_indices": _max_pool,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, max=high),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "leaky_relu": lambda x, slope=0.01: _where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: _where(x > 0, x, x * slope),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: (-(-x).map("softplus"), None),
    "silu": lambda x: x * x.map("sigmoid"),
    "mish": lambda x: x * x.map("softplus").map("tanh"),
    "gelu": _gelu,
    "hardtanh": _hardtanh,
    "hardswish": lambda x: x * _hardtanh(x + 3, 0, 6) / 6,
    "hardsigmoid": lambda x: _hardtanh(x, -3, 3) / 6 + 0.5,
    "hardshrink": lambda x, width=0.5: _shrink(x, width, 0),
    "softshrink": lambda x, width=0.5: _shrink(x, width, width),
    "rrelu_with_noise": _rrelu,
    "threshold": lambda x, threshold, value: _where(x > threshold, x, value),
    "glu": _glu,
    **dict.fromkeys(("_softmax", "_safe_softmax"), _softmax),
    "logsumexp": _logsumexp,
    "_log_softmax": _log_softmax,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "native_batch_norm": _batch_norm,
    "var": _variance,
    "std": lambda *args, **kwargs: _root(_variance(*args, **kwargs), 2),
    "linalg_vector_norm": _norm,
    "mm": _product,
    "bmm": _product,
    "mv": lambda a, b: _sum(a * b, 1, False),
    "addmm": partial(_plus_product, torch.ops.aten.mm.default),
    "addmv": partial(_plus_product, torch.ops.aten.mv.default),
    "baddbmm": partial(_plus_product, torch.ops.aten.bmm.default),
    "_trilinear": _trilinear,
    "dot": lambda a, b: _sum(a * b, 0, False),
    "_to_copy": lambda x, **_: x,
}
