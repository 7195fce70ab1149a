"""Stand-ins for tensors that depend on the input, which write a network as they are used."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmpc_koopman.models.network import Network, NetworkBuilder


class Tape:
    """Numbers every entry of every node's result, from the input's entries on."""

    def __init__(self, size: int) -> None:
        self._builder, self._ends = NetworkBuilder(size), [size]
        self.input = Traced(self, torch.arange(size))

    def add(self, op: str, shape: Any, *sources: int, **arrays: Any) -> "Traced":
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("the module computes with a weight or constant that is not finite")
        self._builder.add(op, *sources, **arrays)
        self._ends.append(self._ends[-1] + int(np.prod(shape)))
        return Traced(self, torch.arange(*self._ends[-2:]).reshape(shape))

    def constant(self, value: Any) -> "Traced":
        values = torch.as_tensor(value, dtype=torch.float64).detach()
        weight = np.zeros((values.numel(), self._ends[0]))
        return self.add("linear", values.shape, 0, weight=weight, bias=values.reshape(-1).numpy())

    def lifted(self, value: Any) -> "Traced":
        return value if isinstance(value, Traced) else self.constant(value)

    def gather(self, entries: Tensor) -> int:
        """A node whose result is these entries."""
        wanted, starts = entries.reshape(-1).numpy(), [0, *self._ends]
        nodes = np.unique(np.searchsorted(self._ends, wanted, side="right")).tolist()
        held = np.concatenate([np.arange(starts[node], starts[node + 1]) for node in nodes])
        source = nodes[0]
        if len(nodes) > 1:
            self.add("concat", held.shape, *nodes)
            source = len(self._ends) - 1
        if not np.array_equal(held, wanted):
            self.add("take", wanted.shape, source, index=np.searchsorted(held, wanted))
            source = len(self._ends) - 1
        return source

    def finish(self, result: "Traced") -> Network:
        if (source := self.gather(result.entries)) != len(self._ends) - 1 or source == 0:
            self._builder.add("concat", source)  # a network's result is that of its last node
        return self._builder.build()


class Traced:
    """A tensor of the tape's entry numbers. Reshaping or slicing it just moves those about."""

    def __init__(self, tape: Tape, entries: Tensor) -> None:
        self.tape, self.entries = tape, entries

    @property
    def shape(self) -> torch.Size:
        return self.entries.shape

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Traced":
        return Traced(self.tape, move(self.entries))

    def map(self, op: str, *others: Any) -> "Traced":
        """An elementwise operation, with broadcasting."""
        operands = [self.tape.lifted(x) for x in (self, *others)]
        entries = torch.broadcast_tensors(*(x.entries for x in operands))
        return self.tape.add(op, entries[0].shape, *map(self.tape.gather, entries))

    def with_numbers(self, op: str, **numbers: Any) -> "Traced":
        """An elementwise operation whose other operands are constants."""
        tensors = (torch.as_tensor(value, dtype=torch.float64) for value in numbers.values())
        entries, *values = torch.broadcast_tensors(self.entries, *tensors)
        arrays = {k: v.detach().reshape(-1).numpy() for k, v in zip(numbers, values, strict=True)}
        return self.tape.add(op, entries.shape, self.tape.gather(entries), **arrays)

    def affine(self, function: Callable[[Tensor], Tensor]) -> "Traced":
        """Any affine function of torch's, whose matrix is read off by differentiating it."""
        zero = torch.zeros(self.shape, dtype=torch.float64)
        bias = function(zero).detach()
        weight = torch.autograd.functional.jacobian(function, zero, vectorize=True)
        arrays = {
            "weight": weight.reshape(bias.numel(), -1).numpy(),
            "bias": bias.reshape(-1).numpy(),
        }
        return self.tape.add("linear", bias.shape, self.tape.gather(self.entries), **arrays)

    def nonzero(self) -> "Traced":
        """1 where an entry is not 0, and 0 where it is."""
        return (self > 0) + (self < 0)

    def __add__(self, other: Any) -> "Traced":
        if isinstance(other, Traced):
            return self.map("add", other)
        return self.with_numbers("scale", weight=1, bias=other)

    def __mul__(self, other: Any) -> "Traced":
        if isinstance(other, Traced):
            return self.map("mul", other)
        return self.with_numbers("scale", weight=other, bias=0)

    def __truediv__(self, other: Any) -> "Traced":
        if isinstance(other, Traced):
            return self.map("div", other)
        return self * (1 / torch.as_tensor(other, dtype=torch.float64))

    def __pow__(self, exponent: Any) -> "Traced":
        return self.with_numbers("power", exponent=exponent)

    def __neg__(self) -> "Traced":
        return self * -1

    def __sub__(self, other: Any) -> "Traced":
        return self + -other

    def __rsub__(self, other: Any) -> "Traced":
        return self.with_numbers("scale", weight=-1, bias=other)

    def __gt__(self, other: Any) -> "Traced":
        return (self - other).map("positive")

    def __lt__(self, other: Any) -> "Traced":
        return (-(self - other)).map("positive")

    __radd__, __rmul__ = __add__, __mul__
