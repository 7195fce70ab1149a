"""The user's modules in evaluation mode for a while, and afterwards exactly as they were.

A copy would not do. It shares the lambdas and hooks that refer to the original, so it can compute
something else, and some modules cannot be copied at all.
"""

import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import is_
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import torch
from torch import nn

_CONTAINERS = (dict, list, set, deque)
_LIBRARIES = sys.stdlib_module_names | {"numpy", "pandas", "torch"}


@contextmanager
def borrowed(function: Any) -> Iterator[list[nn.Module]]:
    """Yield the modules that ``function`` uses, and restore their attributes at the end.

    The contents of their tensors are not restored. ``Float64`` keeps those from being written.
    """
    modules: list[nn.Module] = []
    seen: dict[tuple[int, bool], Any] = {}
    thread = threading.get_ident()

    def borrow(root: Any) -> None:
        found = []
        for item, owned in _reachable(root, seen):
            if isinstance(item, nn.Module):
                found.append(item)
            elif owned and isinstance(item, _CONTAINERS):
                undo.callback(_restore, item, _contents(item))
        for module in found:
            _prepare(module, undo)
        for module in reversed(found):  # parents last, as one may override its children's mode
            with suppress(NotImplementedError):  # torch.export has fixed the mode already
                module.eval()
        modules.extend(found)

    def before_call(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread:
            borrow(module)  # in case it was reached by a way that the search does not follow
            if getattr(module, "has_uninitialized_params", bool)():
                raise ValueError(f"its {type(module).__name__} has no weights yet")

    with ExitStack() as undo:
        borrow(function)
        with nn.modules.module.register_module_forward_pre_hook(before_call):
            yield modules


def _prepare(module: nn.Module, undo: ExitStack) -> None:
    if isinstance(module, torch.jit.ScriptModule):  # it lives in C++, where Float64 cannot see
        undo.callback(setattr, module, "training", getattr(module, "training", False))
        for name, tensor in [*module._parameters.items(), *module._buffers.items()]:
            if tensor is not None:
                undo.callback(setattr, module, name, tensor)
                setattr(module, name, tensor.detach())  # which Float64 answers with its copy
        return
    undo.callback(object.__setattr__, module, "__class__", type(module))  # lazy ones change it
    vars(module).pop("_compiled_call_impl", None)  # torch.compile would hide the operations
    if "_orig_mod" in module._modules:
        vars(module)["forward"] = module._modules["_orig_mod"]


def _reachable(root: Any, seen: dict[tuple[int, bool], Any]) -> Iterator[tuple[Any, bool]]:
    """Each object, and whether it is part of the model or only named by one of its functions."""
    waiting = [(root, True)]
    while waiting:
        item, owned = waiting.pop()
        owned = owned or isinstance(item, nn.Module)
        if (id(item), owned) not in seen:
            seen[id(item), owned] = item
            yield item, owned
            owned = owned and not isinstance(item, FunctionType)
            waiting += [(part, owned) for part in _parts(item) if not isinstance(part, int | float)]


def _parts(item: Any) -> list[Any]:
    if isinstance(item, dict):
        return list(item.values())
    if isinstance(item, (tuple, *_CONTAINERS)):
        return list(item)
    if isinstance(item, MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, FunctionType):
        parts = [item.__defaults__, item.__kwdefaults__]
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                parts.append(cell.cell_contents)
        if not _from_library(item):
            parts += [item.__globals__.get(name) for name in _names(item.__code__)]
        return parts
    if isinstance(item, nn.Module):
        return [vars(item), *item.children()]  # those of a TorchScript module are not in ``vars``
    if isinstance(item, SimpleNamespace) or not _from_library(type(item)):
        return [getattr(item, "__dict__", None)]
    return []


def _from_library(definition: Any) -> bool:
    package = str(definition.__module__).partition(".")[0]
    return package != "__main__" and package in _LIBRARIES


def _names(code: CodeType) -> list[str]:
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *(name for part in inner for name in _names(part))]


def _contents(container: Any) -> list[Any]:
    """For a dictionary, its keys and values in turn."""
    if isinstance(container, dict):
        return [part for pair in container.items() for part in pair]
    return list(container)


def _restore(container: Any, contents: list[Any]) -> None:
    present = _contents(container)
    if len(present) == len(contents) and all(map(is_, present, contents)):
        return
    container.clear()
    if isinstance(container, dict):
        container.update(dict(zip(contents[::2], contents[1::2], strict=True)))
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)
