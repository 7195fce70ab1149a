"""A recorded run as a network, by following which entries of memory depend on the input."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from dmpc_koopman.export.torch_graph.operations import VARYING_INDICES, translate
from dmpc_koopman.export.torch_graph.recording import Snapshot, Step
from dmpc_koopman.export.torch_graph.traced import Tape, Traced
from dmpc_koopman.models.network import Network

_CONSTANT = -1
# These read only the shape of their first argument.
_SHAPED = {
    "empty_like", "fill", "full_like", "new_empty", "new_empty_strided", "new_full", "new_ones",
    "new_zeros", "ones_like", "zero", "zeros_like",
}  # fmt: skip
_READ = (
    "the module reads values that depend on its input into Python, as an if, assert, item(), "
    "numpy() or torch.tensor([...]) does, and one run cannot show what other values would do; "
    "use torch.where for branches and torch.stack to join values"
)


def replay(steps: list[Step], x: Snapshot, y: Snapshot) -> Network:
    """The network that computes ``y`` from ``x`` as the steps did."""
    memory = _Memory(x)
    for step in steps:
        _follow(step, memory)
    return memory.tape.finish(memory.tape.lifted(memory.read(y)))


class _Memory:
    """The tape's entry number for each place in torch's memory.

    Views share these numbers as they share the values, so writing through one changes them all.
    """

    def __init__(self, x: Snapshot) -> None:
        self.tape = Tape(x.values.numel())
        self._numbers: dict[int, Tensor] = {}
        self.unknown: dict[int, str] = {}  # results that were not translated, and their operations
        self.write(x, self.tape.input)

    def _entries(self, tensor: Snapshot) -> Tensor:
        if tensor.address not in self._numbers:
            self._numbers[tensor.address] = torch.full((tensor.capacity,), _CONSTANT)
        return self._numbers[tensor.address].as_strided(*tensor.layout)

    def varies(self, tensor: Snapshot) -> bool:
        if tensor.address in self.unknown:
            raise ValueError(
                f"only the first result of the torch operation {self.unknown[tensor.address]!r} "
                "is supported, and not others such as indices"
            )
        return tensor.address in self._numbers and bool((self._entries(tensor) != _CONSTANT).any())

    def read(self, tensor: Snapshot) -> Traced | Tensor:
        if not self.varies(tensor):
            return tensor.values
        entries = self._entries(tensor).clone(memory_format=torch.contiguous_format)
        if (fixed := entries == _CONSTANT).any():
            entries[fixed] = self.tape.constant(tensor.values[fixed]).entries
        return Traced(self.tape, entries)

    def write(self, tensor: Snapshot, value: Any) -> None:
        if tensor.values.numel():
            self._entries(tensor)[...] = value.entries if isinstance(value, Traced) else _CONSTANT


def _follow(step: Step, memory: _Memory) -> None:
    op, args, kwargs = step.op, step.args, step.kwargs
    if op is None:
        if any(map(memory.varies, _tensors(args))):
            raise ValueError(_READ)
        return
    name, results = op.overloadpacket.__name__.removesuffix("_"), _tensors(step.result)
    if _is_random(step):
        raise ValueError(
            f"the torch operation {name!r} is random even in evaluation mode, "
            "so it has no CasADi form"
        )
    if op.is_view or torch.Tag.inplace_view in op.tags:
        if name == "resize" or any(x.values.dtype != args[0].values.dtype for x in results):
            raise ValueError(f"the torch operation {name!r} is not supported in the form {op}")
        return
    sources = args[1:] if name in _SHAPED or name == "copy" else args
    varying = [x.values.dtype for x in _tensors((sources, kwargs)) if memory.varies(x)]
    if not varying:
        for result in results:
            memory.write(result, None)
        return
    if not results:
        raise ValueError(_READ)
    if name == "index_put" and any(
        memory.varies(index) and index.values.dtype != torch.bool for index in _tensors(args[1])
    ):
        raise ValueError(VARYING_INDICES)
    if "out" in kwargs:
        raise ValueError(f"the torch operation {name!r} is not supported with out=")
    if name in ("copy", "fill"):
        values = memory.read(args[1])
    else:
        values = translate(_out_of_place(op), *tree_map_only(Snapshot, memory.read, (args, kwargs)))
    for result, value in zip(results, tree_leaves(values), strict=True):
        if value is None:
            if result.values.numel():
                memory.unknown[result.address] = name
        else:
            memory.write(result, _typed(value, result.values.dtype, name, varying))


def _tensors(tree: Any) -> list[Snapshot]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Snapshot)]


def _is_random(step: Step) -> bool:
    if step.op.overloadpacket.__name__.startswith("rrelu_with_noise"):
        return any(step.args[4:5])  # its argument ``training``
    return torch.Tag.nondeterministic_seeded in step.op.tags


def _out_of_place(op: Any) -> Any:
    packet = getattr(torch.ops.aten, op.overloadpacket.__name__.removesuffix("_"), None)
    return getattr(packet, op._overloadname, op) if op.namespace == "aten" else op


def _typed(value: Traced, dtype: torch.dtype, name: str, sources: list[torch.dtype]) -> Traced:
    """The value as a tensor of that type holds it. Whole numbers may count truth values."""
    if dtype == torch.bool:
        return value.nonzero() if name in ("_to_copy", "add", "copy", "fill") else value
    truncates = any(source.is_floating_point for source in sources) or name.startswith("bitwise")
    if dtype.is_complex or (truncates and not dtype.is_floating_point):
        raise ValueError(f"the torch operation {name!r} is not supported with a {dtype} result")
    return value
