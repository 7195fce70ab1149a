"""One run of torch code, as the list of operations that may depend on its input."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

# These hand a tensor's values to Python or NumPy without running an operation that could be seen.
_READS = {"__array__", "__dlpack__", "__float__", "__int__", "data_ptr", "numpy", "tolist"}
_CONSTRUCTORS = {"as_tensor", "asarray", "new", "new_tensor", "tensor"}


class Snapshot:
    """A tensor's values at one moment, and its place in the memory that its views share."""

    def __init__(self, tensor: Tensor) -> None:
        self._storage = tensor.untyped_storage()  # held, so that its address is not used again
        self.address = self._storage.data_ptr()
        self.capacity = self._storage.nbytes() // tensor.element_size()
        self.layout = tensor.shape, tensor.stride(), tensor.storage_offset()
        self.values = tensor.detach().clone()


@dataclass(frozen=True)
class Step:
    """One operation with its tensors as snapshots. Without ``op``, Python read the arguments."""

    op: Any
    args: Any
    kwargs: dict[str, Any]
    result: Any = None


@contextmanager
def recording(x: Tensor) -> Iterator[list[Step]]:
    """Yield a list that collects the steps which touch ``x`` or its results, or may be random."""
    operations = _Operations(x)
    with _Reads(operations.steps), operations:
        yield operations.steps


class _Operations(TorchDispatchMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self._touched = {x.untyped_storage().data_ptr()}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            touches = not self._touched.isdisjoint(_addresses((args, kwargs)))
            if not touches and torch.Tag.nondeterministic_seeded not in op.tags:
                return op(*args, **kwargs)
            old_args, old_kwargs = tree_map_only(Tensor, Snapshot, (args, kwargs))
            result = op(*args, **kwargs)
            self.steps.append(
                Step(op, old_args, old_kwargs, tree_map_only(Tensor, Snapshot, result))
            )
            self._touched.update(_addresses(result))
        return result


def _addresses(tree: Any) -> list[int]:
    tensors = (x for x in tree_leaves(tree) if isinstance(x, Tensor) and x.layout == torch.strided)
    return [tensor.untyped_storage().data_ptr() for tensor in tensors if tensor.numel()]


class _Reads(TorchFunctionMode):
    def __init__(self, steps: list[Step]) -> None:
        super().__init__()
        self._steps = steps

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _READS | _CONSTRUCTORS:
            lists = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
            read = args if name in _READS else lists
            self._steps.append(Step(None, tree_map_only(Tensor, Snapshot, read), {}))
        return func(*args, **kwargs)
