"""One evaluation of the paper's decoder and of its Jacobian, by each route.

do-mpc's ONNX converter gets the same weights as a graph of the operators that it knows.
"""

import subprocess
import sys
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from time import perf_counter
from timeit import timeit

import casadi as ca
import numpy as np
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import nn

import dmpc_koopman as dk
from benchmarks.common import ROOT, table, verdict
from dmpc_koopman._dompc import do_mpc

Call = Callable[[], object]
SIZES = (30, 180, 120, 60, 3)


def decoder() -> nn.Sequential:
    torch.manual_seed(0)
    layers = [part for pair in pairwise(SIZES) for part in (nn.Linear(*pair), nn.ELU())]
    return nn.Sequential(*layers[:-1]).double().requires_grad_(False)


def through_onnx(module: nn.Sequential) -> ca.Function:
    nodes, weights, last = [], [], "x"
    for i, layer in enumerate(module):
        own = {f"{name}{i}": value.numpy() for name, value in layer.named_parameters()}
        weights += [numpy_helper.from_array(value, name) for name, value in own.items()]
        op = (
            {"op_type": "Gemm", "alpha": 1.0, "beta": 1.0, "transB": 1}
            if own
            else {"op_type": "Elu", "alpha": 1.0}
        )
        nodes.append(helper.make_node(inputs=[last, *own], outputs=[f"y{i}"], name=f"y{i}", **op))
        last = f"y{i}"
    ends = [
        [helper.make_tensor_value_info(n, TensorProto.DOUBLE, [1, size])]
        for n, size in (("x", SIZES[0]), (last, SIZES[-1]))
    ]
    converter = do_mpc.sysid.ONNXConversion(
        helper.make_model(helper.make_graph(nodes, "decoder", *ends, weights))
    )
    x = ca.MX.sym("x", SIZES[0])
    converter.convert(x=x.T)
    return ca.Function("onnx", [x], [converter[last].T])


def microseconds(calls: list[list[Call]]) -> np.ndarray:
    """Medians over rounds in which the routes take turns, so that all meet the same machine."""
    rounds = [[[timeit(call, number=50) for call in route] for route in calls] for _ in range(100)]
    return 1e6 * np.median(rounds, axis=0) / 50


def casadi_calls(f: ca.Function, point: np.ndarray, expected: np.ndarray) -> list[Call]:
    x, given = ca.MX.sym("x", len(point)), ca.DM(point)
    jacobian = ca.Function("jacobian", [x], [ca.jacobian(f(x), x)])
    np.testing.assert_allclose(f(given).full().ravel(), expected, atol=1e-9)
    return [lambda: f(given), lambda: jacobian(given)]


def start_up(*arguments: str | Path) -> float:
    times = []
    for _ in range(5):
        start = perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(perf_counter() - start)
    return float(np.median(times))


def main() -> None:
    torch.set_num_threads(1)
    module, x = decoder(), torch.randn(SIZES[0], dtype=torch.float64)
    point, expected = x.numpy(), module(x).numpy()
    ours, *others = microseconds(
        [
            casadi_calls(dk.torch_to_casadi(module, SIZES[0]), point, expected),
            [lambda: module(x), lambda: torch.autograd.functional.jacobian(module, x)],
            casadi_calls(through_onnx(module), point, expected),
        ]
    )
    rows = [["torch_to_casadi", *ours, "", "", ""]]
    for name, times in zip(("torch", "do-mpc's ONNX converter"), others, strict=True):
        ratios = np.divide(times, ours)
        rows.append([name, *times, *ratios, verdict(ratios.min() > 1)])
    table(
        [
            "Route",
            "Value, µs",
            "Jacobian, µs",
            "Value over ours",
            "Jacobian over ours",
            "Target > 1",
        ],
        rows,
    )

    file = ROOT / "tests/fixtures/v1/koopman-nonlinear.npz"
    seconds = {
        "Load a model and export it": start_up(
            "-c", f"import dmpc_koopman as dk; dk.to_casadi(dk.load_model({str(file)!r}))"
        ),
        "dmpc-koopman --help": start_up("-m", "dmpc_koopman", "--help"),
    }
    table(
        ["New process", "Seconds", "Target < 1"],
        ([k, v, verdict(v < 1)] for k, v in seconds.items()),
    )


if __name__ == "__main__":
    main()
