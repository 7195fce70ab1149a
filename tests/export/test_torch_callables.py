"""Ordinary float32 code, compared with torch running that very code."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.utils._pytree import tree_leaves

import dmpc_koopman as dk

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


class Net(nn.Module):
    def __init__(self, forward=None, **parts):
        super().__init__()
        self.layer, self.drop = nn.Linear(3, 3), nn.Dropout(0.5)
        self.W, self.alpha = torch.randn(3, 3), nn.Parameter(torch.tensor(0.1))
        self.run, self.calls = forward, []
        for name, part in parts.items():
            setattr(self, name, part)

    def encode(self, x):
        self.calls.append(x)
        self.last = F.dropout(self.layer(x), training=self.training).tanh()
        return self.last

    @torch.inference_mode()
    def predict(self, x):
        return self.drop(self.layer(x))

    def forward(self, x):
        return self.run(self, x)


class Step(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(1, 2)

    def forward(self, x, u):
        return {"next": self.cell(u, x), "more": (x * u, None)}


def through_views(m, x):
    y = torch.empty(2, 3)
    y[:] = x
    y[0].mul_(x[0]).relu_()
    y[1, [0, 2]] = m.alpha
    m.W[0] = x[0]
    return y, m.first_row + 1


def with_views():
    net = Net(through_views).requires_grad_(False)
    net.first_row = net.W[0]
    return net


def hooked():
    net = Net(lambda m, x: m.layer(x) * m.seen)
    net.layer.register_forward_hook(lambda _, args, result: setattr(net, "seen", result.sin()))
    return net


def attention():
    layer = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)
    return Net(lambda m, x: m.block(m.lift(x[..., None])), lift=nn.Linear(1, 4), block=layer)


MODULES = {
    "plain tensor": lambda: Net(lambda m, x: x.float() @ m.W + torch.tensor([0.1, 0.2, 0.3])),
    "casts": lambda: Net(lambda m, x: m.layer(x.type(torch.FloatTensor).to(torch.float32))),
    "mask": lambda: Net(lambda m, x: (x > 0) / 3 + (x < 1).float() * torch.Tensor([1, 2, 3])),
    "if on a parameter": lambda: Net(lambda m, x: x if m.alpha <= 0 else x * m.alpha.item()),
    "views": with_views,
    "hook": hooked,
    "weight_norm": lambda: nn.utils.weight_norm(nn.Linear(3, 2)),
    "spectral_norm": lambda: nn.utils.spectral_norm(nn.Linear(3, 2)),
    "parametrized": lambda: nn.Sequential(
        parametrizations.weight_norm(nn.Linear(3, 3)),
        parametrizations.spectral_norm(nn.Linear(3, 3)),
        parametrizations.orthogonal(nn.Linear(3, 2)),
    ),
    "LSTM": lambda: nn.LSTM(3, 2, num_layers=2, dropout=0.5),
    "GRU": lambda: nn.GRU(3, 2, bidirectional=True),
    "RNN window": lambda: Net(lambda m, x: m.r(x[..., None])[1], r=nn.RNN(1, 2, batch_first=True)),
    "LSTMCell": lambda: Net(lambda m, x: m.c(x, (torch.zeros(1, 3), x)), c=nn.LSTMCell(3, 3)),
    "bilinear": lambda: Net(lambda m, x: m.b(x, x[:, :2]), b=nn.Bilinear(3, 2, 2)),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 3)),
        nn.Conv1d(1, 4, 2, padding=2, padding_mode="replicate"),
        nn.GroupNorm(2, 4),
        nn.InstanceNorm1d(4),
        nn.MaxPool1d(2),
        nn.GLU(1),
    ),
    "attention": attention,
    "script": lambda: torch.jit.script(nn.Sequential(nn.Linear(3, 2), nn.Dropout(), nn.Tanh())),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def state(module):
    tensors = [
        (k, id(v), v.dtype, v.tolist()) for k, v in module.state_dict(keep_vars=True).items()
    ]
    attributes = [(m.training, {k: id(v) for k, v in vars(m).items()}) for m in module.modules()]
    plain = [v.tolist() for v in vars(module).values() if isinstance(v, torch.Tensor)]
    return tensors, attributes, plain, len(getattr(module, "calls", ()))


def check(function, module, sizes=3, batch=(1,)):
    """Convert ``function``, which must leave ``module`` as it is."""
    before = state(module)
    f = dk.torch_to_casadi(function, sizes)
    assert state(module) == before
    module.eval()
    for _ in range(3):
        args = [2 * torch.randn(*batch, f.size1_in(i)) for i in range(f.n_in())]
        results = [y.detach().ravel() for y in tree_leaves(function(*args)) if y is not None]
        found = f(*(x.ravel().tolist() for x in args)).full().ravel()
        np.testing.assert_allclose(found, torch.cat(results), atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.slow
def test_modules_in_training_mode_match_torch_and_are_left_alone(name):
    module = MODULES[name]()
    check(module, module)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda net: net.encode,
        lambda net: net.predict,
        lambda net: lambda x: net.encode(x) + 1,
        lambda net: partial(Net.encode, net),
        lambda net: type("Holder", (), {"net": net, "__call__": lambda s, x: s.net.drop(x)})(),
    ],
)
def test_methods_and_lambdas_use_evaluation_mode_too(wrap):
    net = Net()
    check(wrap(net), net)


def test_a_recurrent_network_may_need_a_sequence_of_one():
    net = Net(lambda m, x: m.layer(m.r(x)[0][:, -1, :]), r=nn.GRU(3, 3, batch_first=True))
    check(net, net, batch=(1, 1))


def test_conversion_works_under_inference_mode():
    with torch.inference_mode():
        module = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.ELU())
        check(module, module)


def test_several_arguments_go_by_position_or_by_keyword():
    step = Step()
    check(step, step, (2, 1))
    f = dk.torch_to_casadi(step, {"u": 1, "x": 2})
    expected = step(torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0]]))["next"].detach()
    np.testing.assert_allclose(f(x=[1, 2], u=3)["y"].full().T, [[*expected[0], 3, 6]], atol=1e-6)
    with pytest.raises(ValueError, match=r"2 arguments \(x, u\)"):
        dk.torch_to_casadi(step, 3)


def test_a_refused_module_is_left_alone_too():
    def remembering(m, x):
        m.h = m.cell(x, m.h)
        return m.h

    net, lazy = Net(remembering, cell=nn.RNNCell(3, 2), h=None), nn.LazyLinear(2)
    before = state(net)
    with pytest.raises(ValueError, match="keeps a state"):
        dk.torch_to_casadi(net, 3)
    assert state(net) == before
    with pytest.raises(ValueError, match="no weights yet"):
        dk.torch_to_casadi(lazy, 3)
    assert lazy.has_uninitialized_params()


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_neuromancer_containers_say_which_part_to_pass():
    keys = {"input_keys": ["Y0"], "output_keys": ["x"]}
    node = Net(lambda m, data: m.callable(data["Y0"]), callable=nn.Linear(3, 2), **keys)
    system = Net(nodes=nn.ModuleList([node]))
    problem = Net(lambda m, data: data["name"], nodes=nn.ModuleList([system]))
    with pytest.raises(ValueError, match=r"Neuromancer Node.*node\.callable"):
        dk.torch_to_casadi(node, 3)
    with pytest.raises(ValueError, match=r"nodes\[0\]\.nodes\[0\]\.callable \(Y0 → x\)"):
        dk.torch_to_casadi(problem, 3)
