"""Torch's operations in terms of a network's. At a kink, slopes are the ones that torch takes."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch.utils._pytree import tree_leaves, tree_map

from dmpc_koopman.export.torch_graph.traced import Traced

# These only move entries about.
_MOVES = {
    "alias", "cat", "clone", "copy", "detach", "diagonal", "expand", "flip", "index",
    "index_select", "lift_fresh", "permute", "repeat", "roll", "select", "select_scatter", "slice",
    "slice_scatter", "split", "split_with_sizes", "squeeze", "stack", "t", "transpose", "unbind",
    "unsafe_split", "_unsafe_view", "unsqueeze", "view",
}  # fmt: skip
# These are affine, as long as only one argument depends on the input.
_AFFINE = {
    "addmm", "addmv", "avg_pool2d", "bmm", "constant_pad_nd", "convolution", "cumsum", "dot",
    "mean", "mm", "mv", "sum",
}  # fmt: skip
# These read only the shape.
_SHAPED = {
    "empty_like",
    "full_like",
    "new_empty",
    "new_full",
    "new_ones",
    "new_zeros",
    "ones_like",
    "zeros_like",
}


def translate(target: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
    """The result of one of torch's operations, some of whose arguments may be ``Traced``."""
    name = getattr(target, "__name__", str(target)).partition(".")[0]
    name = name if name in ("copy", "_to_copy") else name.removesuffix("_copy")
    name = name.removesuffix("_")  # in place inside a fused layer, whose result alone is read
    traced = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Traced)]
    if torch.Tag.nondeterministic_seeded in getattr(target, "tags", ()):
        raise ValueError(f"the torch operation {name!r} is random, so it has no CasADi form")
    if not traced or target is operator.getitem:
        return target(*args, **kwargs)

    def given(value: torch.Tensor) -> Any:
        return target(*(value if arg is traced[0] else arg for arg in args), **kwargs)

    if name in _MOVES and not (name.startswith("index") and any(x is not args[0] for x in traced)):
        return _move(traced[0], target, args, kwargs, keeps_indices=name.startswith("index"))
    if name in _SHAPED:
        return given(torch.zeros(traced[0].shape, dtype=torch.float64))
    if name in _AFFINE and len(traced) == 1:
        return traced[0].affine(given)
    if (
        name in ("native_batch_norm", "_native_batch_norm_legit_no_training")
        and len(traced) == 1
        and args[3] is not None
    ):
        return traced[0].affine(lambda value: given(value)[0]), None, None
    if name not in _RULES:
        raise ValueError(f"the torch operation {name!r} is not supported; write it with others")
    try:
        return _RULES[name](*args, **kwargs)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"the torch operation {name!r} is not supported in the form {target}"
        ) from error


def _move(some: Traced, target: Any, args: tuple, kwargs: dict, keeps_indices: bool) -> Any:
    def entries(x: Any) -> Any:
        if isinstance(x, torch.Tensor) and not keeps_indices:
            x = some.tape.constant(x.nan_to_num(0, 0, 0))  # torch.empty may hold anything
        return x.entries if isinstance(x, Traced) else x

    return tree_map(
        lambda moved: Traced(some.tape, moved), target(*tree_map(entries, args), **kwargs)
    )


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


def _amax(x: Traced, dims: Any = (), keepdim: bool = False) -> Traced:
    for dim in sorted({d % len(x.shape) for d in dims or range(len(x.shape))}, reverse=True):
        parts = x.entries.split(1, dim) if keepdim else x.entries.unbind(dim)
        x = reduce(_maximum, [Traced(x.tape, part) for part in parts])
    return x


def _product(a: Any, b: Any) -> Traced:
    """The matrix product of two traced values."""
    return _sum(a.moved(lambda e: e.unsqueeze(-1)) * b.moved(lambda e: e.unsqueeze(-3)), -2, False)


def _addmm(bias: Any, a: Any, b: Any) -> Traced:
    return translate(torch.ops.aten.mm.default, (a, b), {}) + bias


def _variance(
    x: Traced, dim: Any = None, *, correction: Any = None, keepdim: bool = False
) -> Traced:
    squares = _sum(_centred(x, dim) ** 2, dim, keepdim)
    return squares / (
        x.shape.numel() / squares.shape.numel() - (1 if correction is None else correction)
    )


def _layer_norm(x: Traced, shape: Any, weight: Any, bias: Any, eps: float) -> tuple:
    dims = list(range(-len(shape), 0))
    centred = _centred(x, dims)
    normal = centred * (_sum(centred**2, dims) / math.prod(shape) + eps) ** -0.5
    return normal * (1 if weight is None else weight) + (0 if bias is None else bias), None, None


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
    return _where(x > low, _where(x < high, x, high), low)


def _clamp(x: Traced, min: Any = None, max: Any = None) -> Traced:
    x = x if min is None else _where(x < min, min, x)
    return x if max is None else _where(x > max, max, x)


def _softmax(x: Traced, dim: int, _half_to_float: bool) -> Traced:
    weights = (x - _amax(x, [dim], True)).map("exp")
    return weights / _sum(weights, dim)


def _log_softmax(x: Traced, dim: int, _half_to_float: bool) -> Traced:
    shifted = x - _amax(x, [dim], True)
    return shifted - _sum(shifted.map("exp"), dim).map("log")


def _absolute(x: Traced) -> Traced:
    return x.map("relu") + (-x).map("relu")


def _norm(x: Traced, order: float = 2, dim: Any = None, keepdim: bool = False) -> Traced:
    return _sum((x if order == 2 else _absolute(x)) ** order, dim, keepdim) ** (1 / order)


def _cast(x: Traced, dtype: torch.dtype = torch.float64, **_: Any) -> Traced:
    if not dtype.is_floating_point:
        raise ValueError(f"a cast to {dtype} is not supported")
    return x


def _direct(op: str) -> Callable[[Traced], Traced]:
    return lambda x: x.map(op)


_RULES: dict[str, Callable[..., Any]] = {
    **{op: _direct(op) for op in ("relu", "tanh", "sigmoid", "exp", "log", "sin", "cos", "erf")},
    "add": lambda a, b, alpha=1: _lifted(a, b) + (b if alpha == 1 else b * alpha),
    "sub": lambda a, b, alpha=1: _lifted(a, b) + b * -alpha,
    "rsub": lambda a, b, alpha=1: a * -alpha + b,
    "mul": lambda a, b: a * b if isinstance(a, Traced) else b * a,
    "div": lambda a, b: _lifted(a, b) / b,
    "neg": operator.neg,
    "pow": lambda a, b: (
        (_lifted(a, b).map("log") * b).map("exp") if isinstance(b, Traced) else a**b
    ),
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "reciprocal": lambda x: x**-1,
    "log1p": lambda x: (x + 1).map("log"),
    "expm1": lambda x: x.map("exp") - 1,
    "abs": _absolute,
    "gt": lambda a, b: _lifted(a, b) > b,
    "lt": lambda a, b: _lifted(a, b) < b,
    "ge": lambda a, b: 1 - (_lifted(a, b) < b),
    "le": lambda a, b: 1 - (_lifted(a, b) > b),
    "where": _where,
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "amax": _amax,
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
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "native_layer_norm": _layer_norm,
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs) ** 0.5,
    "linalg_vector_norm": _norm,
    "mm": _product,
    "bmm": _product,
    "addmm": _addmm,
    "dot": lambda a, b: _sum(a * b, 0, False),
    "_to_copy": _cast,
}
