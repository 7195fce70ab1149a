"""Encoders and decoders as plain data: a list of operations on vectors.

A network is data and never code, so a model file can hold any encoder and still be safe to
open. NumPy evaluates it here, and ``export`` turns the same list into CasADi.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmpc_koopman._common import Array, frozen


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def _erf(x: Array) -> Array:
    from scipy.special import erf  # slow to import and seldom needed

    return erf(x)


# Each entry is the function and its partial derivatives, given the arguments and the result.
ELEMENTWISE: dict[str, tuple[Callable[..., Any], ...]] = {
    "relu": (lambda x: np.maximum(x, 0), lambda x, y: x > 0),
    "elu": (
        lambda x: np.maximum(x, 0) + np.expm1(np.minimum(x, 0)),
        lambda x, y: np.minimum(y, 0) + 1,
    ),
    "tanh": (np.tanh, lambda x, y: 1 - y * y),
    "sigmoid": (_sigmoid, lambda x, y: y * (1 - y)),
    "softplus": (lambda x: np.logaddexp(x, 0), lambda x, y: _sigmoid(x)),
    "erf": (_erf, lambda x, y: 2 / np.sqrt(np.pi) * np.exp(-x * x)),
    "exp": (np.exp, lambda x, y: y),
    "log": (np.log, lambda x, y: 1 / x),
    "sin": (np.sin, lambda x, y: np.cos(x)),
    "cos": (np.cos, lambda x, y: -np.sin(x)),
    "positive": (lambda x: (x > 0).astype(float), lambda x, y: 0.0),
    "where": (
        lambda c, a, b: np.where(c != 0, a, b),
        lambda c, a, b, y: 0.0,
        lambda c, a, b, y: c != 0,
        lambda c, a, b, y: c == 0,
    ),
    "add": (np.add, lambda a, b, y: 1.0, lambda a, b, y: 1.0),
    "mul": (np.multiply, lambda a, b, y: b, lambda a, b, y: a),
    "div": (np.divide, lambda a, b, y: 1 / b, lambda a, b, y: -y / b),
    "max": (np.maximum, lambda a, b, y: a >= b, lambda a, b, y: a < b),
}

# The other operations, with the arrays that each one carries.
STRUCTURAL = {
    "linear": {"weight", "bias"},  # weight @ x + bias
    "scale": {"weight", "bias"},  # weight * x + bias
    "power": {"exponent"},  # x ** exponent
    "take": {"index"},  # x[index]
    "concat": set(),
}


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. Source 0 is the network's input, and source i the result of node i − 1."""

    op: str
    sources: tuple[int, ...]
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.op not in ELEMENTWISE and self.op not in STRUCTURAL:
            raise ValueError(f"unknown network operation {self.op!r}")
        if set(self.arrays) != STRUCTURAL.get(self.op, set()):
            raise ValueError(f"{self.op} cannot take the arrays {sorted(self.arrays)}")
        arrays = {k: frozen(v, int if k == "index" else float) for k, v in self.arrays.items()}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError(f"the weights of a {self.op} operation are not finite")
        object.__setattr__(self, "arrays", arrays)

    def size(self, sizes: Sequence[int]) -> int:
        """The size of the result, given those of the sources, which must fit."""
        shapes = {name: array.shape for name, array in self.arrays.items()}
        size, single = sizes[0], len(sizes) == 1
        if self.op == "concat":
            size, fits = sum(sizes), True
        elif self.op == "linear":
            size = self.arrays["bias"].size
            fits = single and shapes == {"weight": (size, sizes[0]), "bias": (size,)}
        elif self.op == "take":
            index, size = self.arrays["index"], self.arrays["index"].size
            fits = single and index.ndim == 1 and bool(((index >= 0) & (index < sizes[0])).all())
        elif self.op in ELEMENTWISE:
            fits = list(sizes) == [size] * (len(ELEMENTWISE[self.op]) - 1)
        else:
            fits = single and set(shapes.values()) == {(size,)}
        if not fits:
            raise ValueError(f"{self.op} with arrays {shapes} does not fit sizes {list(sizes)}")
        return size

    def apply(self, *args: Array) -> Array:
        x, arrays = args[0], self.arrays
        match self.op:
            case "linear":
                return x @ arrays["weight"].T + arrays["bias"]
            case "scale":
                return x * arrays["weight"] + arrays["bias"]
            case "power":
                return x ** arrays["exponent"]
            case "take":
                return x[..., arrays["index"]]
            case "concat":
                return np.concatenate(args, axis=-1)
        return ELEMENTWISE[self.op][0](*args)

    def pull_back(self, slope: Array, args: Sequence[Array], result: Array) -> list[Array]:
        """Turn derivatives with respect to the result into ones with respect to each source."""
        x, arrays = args[0], self.arrays
        match self.op:
            case "linear":
                return [slope @ arrays["weight"]]
            case "scale":
                return [slope * arrays["weight"]]
            case "power":
                return [slope * arrays["exponent"] * x ** (arrays["exponent"] - 1)]
            case "take":
                return [slope @ np.eye(x.shape[-1])[arrays["index"]]]
            case "concat":
                return np.split(slope, np.cumsum([arg.shape[-1] for arg in args[:-1]]), axis=-1)
        return [slope * partial(*args, result) for partial in ELEMENTWISE[self.op][1:]]


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A function of one vector, whose result is that of its last node.

    >>> Network.affine([[1.0, 2.0]], [0.5])([1.0, 1.0])
    array([3.5])
    """

    input_size: int
    nodes: tuple[Node, ...]
    output_size: int = field(init=False)

    def __post_init__(self) -> None:
        sizes = [self.input_size]
        for node in self.nodes:
            if not node.sources or not all(0 <= source < len(sizes) for source in node.sources):
                raise ValueError(f"{node.op} must read earlier results, not {node.sources}")
            sizes.append(node.size([sizes[source] for source in node.sources]))
        object.__setattr__(self, "output_size", sizes[-1])

    @classmethod
    def affine(cls, weight: ArrayLike, bias: ArrayLike | None = None) -> "Network":
        weight = np.atleast_2d(np.asarray(weight, dtype=float))
        bias = np.zeros(len(weight)) if bias is None else np.asarray(bias)
        return cls(weight.shape[1], (Node("linear", (0,), {"weight": weight, "bias": bias}),))

    def then(self, other: "Network") -> "Network":
        """The network that feeds this one's result to ``other``."""
        builder = NetworkBuilder(self.input_size)
        builder.apply(other, builder.apply(self, 0))
        return builder.build()

    @cached_property
    def is_affine(self) -> bool:
        return all(node.op in {"linear", "scale", "take", "concat", "add"} for node in self.nodes)

    def __repr__(self) -> str:
        return f"Network({self.input_size} → {self.output_size}, {len(self.nodes)} operations)"

    def __call__(self, x: ArrayLike) -> Array:
        """The result for one vector, or for each row of a batch."""
        return self._results(x)[-1]

    def linearise(self, x: ArrayLike) -> tuple[Array, Array]:
        """The result and its Jacobian, of shapes (..., outputs) and (..., outputs, inputs)."""
        results = self._results(x)
        size, batch = self.output_size, results[0].shape[:-1]
        # Reverse mode. The outputs' axis comes first, so that it broadcasts over the batch.
        seed = np.eye(size).reshape(size, *[1] * len(batch), size)
        slopes = {len(self.nodes): np.broadcast_to(seed, (size, *batch, size))}
        for position, node in reversed(list(enumerate(self.nodes, start=1))):
            if position in slopes:
                args = [results[source] for source in node.sources]
                pulled = node.pull_back(slopes.pop(position), args, results[position])
                for source, slope in zip(node.sources, pulled, strict=True):
                    slopes[source] = slopes[source] + slope if source in slopes else slope
        return results[-1], np.moveaxis(slopes[0], 0, -2)

    def _results(self, x: ArrayLike) -> list[Array]:
        results = [np.asarray(x, dtype=float)]
        for node in self.nodes:
            results.append(node.apply(*(results[source] for source in node.sources)))
        return results


class NetworkBuilder:
    """Collects nodes. ``add`` returns a handle for later nodes to read; the input's is 0."""

    def __init__(self, input_size: int) -> None:
        self._input_size = input_size
        self._nodes: list[Node] = []

    def add(self, op: str, *sources: int, **arrays: ArrayLike) -> int:
        self._nodes.append(Node(op, sources, {k: np.asarray(v) for k, v in arrays.items()}))
        return len(self._nodes)

    def apply(self, network: Network, source: int) -> int:
        """Add a whole network that reads ``source``."""
        handles = [source]
        for node in network.nodes:
            handles.append(self.add(node.op, *(handles[s] for s in node.sources), **node.arrays))
        return handles[-1]

    def build(self) -> Network:
        return Network(self._input_size, tuple(self._nodes))
