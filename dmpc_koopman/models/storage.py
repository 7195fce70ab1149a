"""The model file: NumPy arrays and JSON metadata in one ``.npz``. Nothing in it is code."""

from collections.abc import Callable
from typing import Any, TypeVar

from dmpc_koopman._archive import read_archive, write_archive
from dmpc_koopman._common import PathLike
from dmpc_koopman.models.network import Network, Node
from dmpc_koopman.models.scaler import Scaler

FORMAT, VERSION = "model", 1

MATRICES = ("A", "B", "drift", "N", "input_box")

T = TypeVar("T")

_PLAIN = ("kind", "sample_time", "inputs", "outputs", "units", "info")
_SCALERS = ("input_scaler", "output_scaler")
_NETWORKS = ("encoder", "decoder", "window_encoder")


def write_model(model: Any, path: PathLike) -> None:
    metadata: dict[str, Any] = {name: getattr(model, name) for name in _PLAIN}
    arrays = {name: value for name in MATRICES if (value := getattr(model, name)) is not None}
    for name in _SCALERS:
        arrays |= {f"{name}.{part}": value for part, value in vars(getattr(model, name)).items()}
    for name in _NETWORKS:
        if (network := getattr(model, name)) is None:
            continue
        nodes = [{"op": n.op, "sources": n.sources, "arrays": [*n.arrays]} for n in network.nodes]
        metadata[name] = {"input_size": network.input_size, "nodes": nodes}
        for i, node in enumerate(network.nodes):
            arrays |= {f"{name}.{i}.{part}": value for part, value in node.arrays.items()}
    write_archive(path, FORMAT, VERSION, metadata, arrays)


def read_model(path: PathLike, build: Callable[..., T]) -> T:
    """Hand the file's fields to ``build`` as keywords. What that refuses counts as damage."""
    with read_archive(path, FORMAT, VERSION) as (metadata, arrays):
        return build(
            **{name: metadata[name] for name in _PLAIN},
            **{name: arrays[name] for name in MATRICES if name in arrays},
            **{name: _scaler(name, arrays) for name in _SCALERS},
            **{
                name: _network(name, metadata[name], arrays)
                for name in _NETWORKS
                if name in metadata
            },
        )


def _scaler(name: str, arrays: dict[str, Any]) -> Any:
    return Scaler(*(arrays[f"{name}.{part}"] for part in ("mean", "scale", "low", "high")))


def _network(name: str, layout: dict[str, Any], arrays: dict[str, Any]) -> Any:
    nodes = (
        Node(n["op"], tuple(n["sources"]), {k: arrays[f"{name}.{i}.{k}"] for k in n["arrays"]})
        for i, n in enumerate(layout["nodes"])
    )
    return Network(layout["input_size"], tuple(nodes))
