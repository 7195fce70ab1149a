"""Running torch code in float64, whatever precision it was written for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

_CASTS = (Tensor.float, Tensor.half, Tensor.bfloat16)
_TYPE_NAMES = ("torch.FloatTensor", "torch.HalfTensor")


class Float64(TorchFunctionMode):
    """Gives every torch function float64 copies of the tensors that were made outside.

    The originals are therefore never written. Gradients stay on, even in code that turns them off.
    """

    def __init__(self) -> None:
        super().__init__()
        # Each entry holds the original too, so that no other tensor can take over its id.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}
        self._storages: dict[tuple[int, torch.dtype], Tensor] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            args, kwargs = tree_map(self._widened, (args, kwargs or {}))
            result = (Tensor.double if func in _CASTS else func)(*args, **kwargs)
            if _from_whole_numbers(func, args, result):
                result = func(*tree_map_only(Tensor, Tensor.double, args), **kwargs)
            for tensor in tree_leaves(result):
                if isinstance(tensor, Tensor) and not _is_narrow(tensor.dtype):
                    self._copies[id(tensor)] = tensor, tensor
            return self._widened(result) if isinstance(result, Tensor) else result

    def _widened(self, value: Any) -> Any:
        if isinstance(value, Tensor) and not torch.nn.parameter.is_lazy(value):
            if id(value) not in self._copies:
                self._copies[id(value)] = value, self._copy(value)
            return self._copies[id(value)][1]
        if value is torch.FloatTensor or (isinstance(value, str) and value in _TYPE_NAMES):
            return torch.DoubleTensor
        return torch.float64 if isinstance(value, torch.dtype) and _is_narrow(value) else value

    def _copy(self, tensor: Tensor) -> Tensor:
        dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
        if tensor.grad_fn or tensor.layout != torch.strided or not tensor.numel():
            return tensor.to_dense().to("cpu", dtype, copy=True)
        # The whole storage is copied, so that views of one tensor go on sharing their values.
        storage = tensor.untyped_storage()
        if (key := (storage.data_ptr(), tensor.dtype)) not in self._storages:
            whole = tensor.detach().as_strided([storage.nbytes() // tensor.element_size()], [1], 0)
            self._storages[key] = whole.to("cpu", dtype, copy=True)
        return self._storages[key].as_strided(
            tensor.shape, tensor.stride(), tensor.storage_offset()
        )


def _from_whole_numbers(func: Callable[..., Any], args: Any, result: Any) -> bool:
    """Whether torch chose float32 because no operand was a real tensor, as in ``(x > 0) / 3``."""
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    narrow = isinstance(result, Tensor) and _is_narrow(result.dtype) and func is not torch.where
    return narrow and bool(tensors) and not any(x.is_floating_point() for x in tensors)


def _is_narrow(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point and dtype != torch.float64
