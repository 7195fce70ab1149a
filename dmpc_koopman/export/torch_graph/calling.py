"""Any torch callable as a function from one flat vector to another."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

Sizes = int | Sequence[int] | Mapping[str, int]


@dataclass(frozen=True)
class Call:
    """A callable with the names and sizes of its arguments."""

    function: Any
    sizes: dict[str, int]
    by_keyword: bool

    @classmethod
    def of(cls, function: Any, input_size: Any) -> "Call":
        if not callable(function):
            raise ValueError(f"expected a torch module or function, not {type(function).__name__}")
        if isinstance(input_size, Mapping):
            sizes = dict(input_size)
        elif isinstance(input_size, tuple | list):
            sizes = {f"x{i + 1}": size for i, size in enumerate(input_size)}
        else:
            sizes = {"x": input_size}
        if not sizes or not all(isinstance(n, int | np.integer) and n > 0 for n in sizes.values()):
            raise ValueError(
                "input_size must be a positive whole number, or one for each argument, "
                f"not {input_size!r}"
            )
        return cls(function, {k: int(n) for k, n in sizes.items()}, isinstance(input_size, Mapping))

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def __call__(self, x: Tensor, batch: tuple[int, ...]) -> Tensor:
        """All results joined. ``batch`` gives the axes that come before each argument's own."""
        args = [part.clone().reshape(*batch, -1) for part in x.split(list(self.sizes.values()))]
        if self.by_keyword:
            result = self.function(**dict(zip(self.sizes, args, strict=True)))
        else:
            result = self.function(*args)
        if not (parts := list(_tensors(result))):
            raise ValueError("it must return tensors, and returns none")
        return torch.cat([part.reshape(-1).to(torch.float64) for part in parts])

    def explain(self, error: Exception) -> str:
        """Why the callable did not run."""
        if advice := neuromancer_advice(self.function):
            return advice
        needed = _required_arguments(self.function)
        if isinstance(error, TypeError) and len(needed) > len(self.sizes):
            return (
                f"the module takes {len(needed)} arguments ({', '.join(needed)}); give "
                "torch_to_casadi an input_size for each, as a tuple, or wrap it in a lambda"
            )
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        counts = " and ".join(map(str, self.sizes.values()))
        return f"the module does not run on {counts} inputs: {cause}"


def neuromancer_advice(part: Any) -> str:
    """Which piece to pass in place of a Node, System or Problem. Empty for anything else."""
    part = getattr(part, "__self__", part)
    if hasattr(part, "callable") and hasattr(part, "input_keys"):
        return (
            "a Neuromancer Node takes a dictionary; pass the module inside it, node.callable, "
            f"whose arguments are {', '.join(part.input_keys)}"
        )
    if pieces := list(_pieces(part, type(part).__name__.lower())):
        return (
            f"a Neuromancer {type(part).__name__} takes a dictionary; pass the module inside one "
            f"of its nodes: {'; '.join(pieces)}"
        )
    return ""


def _pieces(part: Any, path: str) -> Iterator[str]:
    held = getattr(part, "nodes", None)
    nodes: list[Any] = list(held) if isinstance(held, list | torch.nn.ModuleList) else []
    for i, node in enumerate(nodes):
        if hasattr(node, "callable") and hasattr(node, "input_keys"):
            keys = f"{', '.join(node.input_keys)} → {', '.join(node.output_keys)}"
            yield f"{path}.nodes[{i}].callable ({keys})"
        yield from _pieces(node, f"{path}.nodes[{i}]")


def _required_arguments(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # built-in functions have no signature
        return []
    named = (p for p in parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name for p in named if p.default is p.empty]


def _tensors(result: Any) -> Iterator[Tensor]:
    if isinstance(result, Tensor):
        if result.is_complex():
            raise ValueError("it returns complex numbers, which are not supported")
        yield result
    elif isinstance(result, Mapping):
        yield from _tensors(list(result.values()))
    elif is_dataclass(result):
        yield from _tensors([getattr(result, field.name) for field in fields(result)])
    elif isinstance(result, tuple | list):
        for part in result:
            yield from _tensors(part)
    elif result is not None:
        raise ValueError(f"it must return tensors, not {type(result).__name__}")
