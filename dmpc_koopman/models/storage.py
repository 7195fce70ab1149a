"""The model file: NumPy arrays and JSON metadata in one ``.npz``. Nothing in it is code."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

from dmpc_koopman._archive import read_archive, write_archive
from dmpc_koopman._common import PathLike
from dmpc_koopman.models.evidence import ARRAYS, Evidence
from dmpc_koopman.models.network import Network, Node
from dmpc_koopman.models.scaler import Scaler

FORMAT, VERSION = "model", 2
MATRICES = ("A", "B", "drift", "N", "input_box")

T = TypeVar("T")

_PLAIN = ("kind", "sample_time", "inputs", "outputs", "units", "reading_intervals", "info")
_SCALERS = ("input_scaler", "output_scaler")
_NETWORKS = ("encoder", "decoder", "window_encoder")
_NEW_IN_VERSION_2: dict[str, Any] = {"reading_intervals": {}, "alternatives": []}


def write_model(model: Any, path: PathLike) -> None:
    arrays: dict[str, Any] = {}
    write_archive(path, FORMAT, VERSION, _packed(model, "", arrays), arrays)


def read_model(path: PathLike, build: Callable[..., T]) -> T:
    """Hand the file's fields to ``build`` as keywords. What that refuses counts as damage."""
    with read_archive(path, FORMAT, VERSION) as (metadata, arrays):
        if metadata["version"] == 1:
            metadata |= deepcopy(_NEW_IN_VERSION_2)
        return _unpacked(metadata, "", arrays, build)


def _packed(model: Any, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The model's metadata. Its arrays are added to ``arrays``, under names with this prefix."""
    metadata: dict[str, Any] = {name: getattr(model, name) for name in _PLAIN}
    own = {name: value for name in MATRICES if (value := getattr(model, name)) is not None}
    for name in _SCALERS:
        own |= {f"{name}.{part}": value for part, value in vars(getattr(model, name)).items()}
    for name in _NETWORKS:
        if (network := getattr(model, name)) is None:
            continue
        nodes = [{"op": n.op, "sources": n.sources, "arrays": [*n.arrays]} for n in network.nodes]
        metadata[name] = {"input_size": network.input_size, "nodes": nodes}
        for i, node in enumerate(network.nodes):
            own |= {f"{name}.{i}.{part}": value for part, value in node.arrays.items()}
    if model.evidence is not None:
        metadata["evidence"] = {k: v for k, v in vars(model.evidence).items() if k not in ARRAYS}
        own |= {f"evidence.{name}": getattr(model.evidence, name) for name in ARRAYS}
    arrays |= {prefix + name: value for name, value in own.items()}
    metadata["alternatives"] = [
        _packed(other, f"{prefix}alternatives.{i}.", arrays)
        for i, other in enumerate(model.alternatives)
    ]
    return metadata


def _unpacked(
    metadata: dict[str, Any], prefix: str, arrays: dict[str, Any], build: Callable[..., T]
) -> T:
    own = {name.removeprefix(prefix): v for name, v in arrays.items() if name.startswith(prefix)}
    fields = {name: metadata[name] for name in _PLAIN}
    fields |= {name: own[name] for name in MATRICES if name in own}
    fields |= {name: _scaler(name, own) for name in _SCALERS}
    fields |= {name: _network(name, metadata[name], own) for name in _NETWORKS if name in metadata}
    if "evidence" in metadata:
        bands = {name: own[f"evidence.{name}"] for name in ARRAYS}
        fields["evidence"] = Evidence(**metadata["evidence"], **bands)
    fields["alternatives"] = [
        _unpacked(other, f"{prefix}alternatives.{i}.", arrays, build)
        for i, other in enumerate(metadata["alternatives"])
    ]
    return build(**fields)


def _scaler(name: str, arrays: dict[str, Any]) -> Any:
    return Scaler(*(arrays[f"{name}.{part}"] for part in ("mean", "scale", "low", "high")))


def _network(name: str, layout: dict[str, Any], arrays: dict[str, Any]) -> Any:
    nodes = (
        Node(n["op"], tuple(n["sources"]), {k: arrays[f"{name}.{i}.{k}"] for k in n["arrays"]})
        for i, n in enumerate(layout["nodes"])
    )
    return Network(layout["input_size"], tuple(nodes))
