import casadi as ca
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import dmpc_koopman as dk
from dmpc_koopman.export.torch_graph import torch_to_network


class Custom(nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.a, self.b, self.norm = nn.Linear(3, 6), nn.Linear(9, 2), nn.LayerNorm(6)
        self.cell, self.conv = nn.GRUCell(3, 3), nn.Conv1d(1, 2, 2)
        self.gain = nn.Parameter(torch.randn(3))
        self.register_buffer("shift", torch.randn(3))
        self.run = forward

    def forward(self, x):
        return self.run(self, x)


def filled(m, x):
    y = torch.zeros(len(x), 4, dtype=x.dtype)
    y[:, 0], y[:, 2:] = x[:, 1] ** 2, x[:, :2]
    y += 1
    y[y > 1.5] = -3
    return y


def with_batch_norm():
    module = nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Dropout(0.5), nn.Linear(5, 2))
    module(3 * torch.randn(50, 3) + 1)
    return module


ACTIVATIONS = [
    nn.ReLU(inplace=True), nn.ELU(), nn.ELU(0.3), nn.SELU(), nn.CELU(2.0), nn.Tanh(), nn.Sigmoid(),
    nn.Softplus(), nn.Softplus(3, 5), nn.SiLU(), nn.GELU(), nn.GELU("tanh"), nn.Mish(),
    nn.LeakyReLU(0.2), nn.PReLU(), nn.ReLU6(), nn.Hardtanh(), nn.Hardswish(), nn.LogSigmoid(),
    nn.Softsign(), nn.Tanhshrink(), nn.Softmax(-1), nn.LogSoftmax(-1), nn.Identity(),
    nn.RMSNorm(3, 1e-6), nn.Hardsigmoid(), nn.Hardshrink(0.3), nn.Softshrink(0.3), nn.RReLU(),
    nn.Threshold(0.3, -2),
]  # fmt: skip
FORWARDS = {
    "skip": lambda m, x: m.b(torch.cat([x, torch.tanh(m.norm(m.a(x)))], -1)) + x[..., :2],
    "scaling": lambda m, x: (x - m.shift) / m.gain * 2 - 1 / (1 + x**2) + (3 - x),
    "slices": lambda m, x: torch.stack([x[:, 2] * x[:, 0], x[:, [1, 1]].sum(1), x.mean(1)], 1),
    "chunks": lambda m, x: torch.mul(*m.a(x).chunk(2, dim=-1)).flip(-1).reshape(-1, 1).T,
    "outer": lambda m, x: (x.T @ x).flatten(),
    "branches": lambda m, x: (
        torch.where(x > 0.3, x.sin(), x.clamp(-1, 0.1)) + torch.minimum(x, m.shift)
    ),
    "statistics": lambda m, x: F.normalize(x + m.shift) * m.a(x).std(),
    "layers": lambda m, x: (m.cell(x, x), m.conv(x[:, None])),
    "in place": filled,
    "masks": lambda m, x: x.masked_fill((x > 0) & ~(x > 1), 2) * ((x < 0) * 2 - 1) + x.sign(),
    "extremes": lambda m, x: (
        x.clamp(0, torch.inf) + x.max(1).values * x.min() + x.prod() - x.logsumexp(1)
    ),
    "unbatched": lambda m, x: torch.stack([x[0] * x[2], x @ m.gain]),
}


def reference(module, x, flat=False):
    def forward(x):
        y = module.double().eval()(x.clone() if flat else x.clone()[None])
        return torch.cat([part.flatten() for part in (y if isinstance(y, tuple) else [y])])

    x = torch.tensor(x)
    return forward(x).detach().numpy(), torch.autograd.functional.jacobian(forward, x).numpy()


def check(module, points, flat=False):
    rounded = 1e-8 * isinstance(module, nn.Hardsigmoid)  # torch's slope is 1/6 in float32
    f, network = dk.torch_to_casadi(module, input_size=3), torch_to_network(module, 3)
    for symbols in (ca.SX, ca.MX):
        x = symbols.sym("x", 3)
        both = ca.Function("both", [x], [f(x), ca.jacobian(f(x), x)])
        for point in np.array(points, dtype=float):
            y, J = reference(module, point, flat)
            for value, slope in (both(point), network.linearise(point)):
                np.testing.assert_allclose(np.array(value).ravel(), y, atol=1e-9, rtol=1e-12)
                np.testing.assert_allclose(np.array(slope), J, atol=1e-9 + rounded, rtol=1e-12)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)
@pytest.mark.slow
def test_activations_match_torch_at_kinks_and_far_out(activation):
    check(activation, [[0.3, -1.7, 2.2], [0, 20.1, -20.1], [1e4, -1e4, 800]])


@pytest.mark.parametrize("name", FORWARDS)
@pytest.mark.slow
def test_custom_forward_methods_match_torch(name):
    check(Custom(FORWARDS[name]), np.random.default_rng(1).normal(size=(3, 3)), name == "unbatched")


def test_evaluation_mode_is_used_and_the_module_is_left_alone():
    module = with_batch_norm()
    dk.torch_to_casadi(module, 3)
    assert module.training
    assert module[0].weight.dtype == torch.float32
    check(module, [[1, 2, 3]])


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, x: torch.sort(x).values, "'sort' is not supported"),
        (lambda m, x: torch.fft.fft(x).real, "fft"),
        (lambda m, x: torch.div(x, 2, rounding_mode="floor"), "'div' is not supported in the form"),
        (lambda m, x: x + torch.randn(3), "'randn' is random"),
        (lambda m, x: x if x.sum() > 0 else -x, "torch.where"),
        (lambda m, x: x if (x < 1e6).all() else -x, "torch.where"),
        (lambda m, x: x if x.tolist()[0][0] < 1e6 else -x, "torch.where"),
        (lambda m, x: x if x.detach().numpy().max() < 1e6 else -x, "torch.where"),
        (lambda m, x: x if torch.tensor([x[0, 0]]) < 1e6 else -x, "torch.where"),
        (lambda m, x: x if torch.Tensor([x[0, 0]]) < 1e6 else -x, "torch.where"),
        (lambda m, x: x[x < 1e6], "mask or indices that depend on the input"),
        (lambda m, x: m.gain[x.max(1).indices], "only the first result"),
        (lambda m, x: x.long(), "int64"),
        (lambda m, x: F.dropout(x), "is random"),
        (lambda m, x: F.rrelu(x, training=True), "is random"),
        (lambda m, x: x * np.random.default_rng().normal(), "draws random numbers"),
        (lambda m, x: m.shift.add_(x[0]), "keeps a state"),
        (lambda m, x: x * x.detach(), "Jacobian differs"),
        (lambda m, x: m.b(x), "does not run on 3 inputs"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(forward, message):
    with pytest.raises(ValueError, match=message):
        dk.torch_to_casadi(Custom(forward), 3)


def test_a_norm_has_torchs_slope_at_the_origin():
    f = dk.torch_to_casadi(lambda x: x.norm() + x.std() + x.sum(), 3)
    x = ca.MX.sym("x", 3)
    assert ca.Function("slope", [x], [ca.jacobian(f(x), x)])(0).full().tolist() == [[1, 1, 1]]
