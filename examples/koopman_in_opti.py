"""A Koopman network trained by hand in torch, inside a plain ``casadi.Opti`` problem.

Only ``torch_to_casadi`` comes from this package. The tank's data is simulated.
"""

import casadi as ca
import torch
from torch import nn

from dmpc_koopman import torch_to_casadi


def tank(level: torch.Tensor, inflow: torch.Tensor) -> torch.Tensor:
    return level + 0.3 * (inflow - level.sqrt())


class Lift(nn.Module):
    """The level itself, and learned functions of it."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(nn.Linear(1, 16), nn.ELU(), nn.Linear(16, 3))

    def forward(self, level: torch.Tensor) -> torch.Tensor:
        return torch.cat([level, self.features(level)], dim=-1)


torch.manual_seed(0)
lift, dynamics = Lift(), nn.Linear(5, 4)
adam = torch.optim.Adam([*lift.parameters(), *dynamics.parameters()], lr=0.01)
for _ in range(400):
    level, loss = 0.1 + torch.rand(64, 1), torch.zeros(())
    z = lift(level)
    for inflow in 0.3 + 0.8 * torch.rand(5, 64, 1):
        level, z = tank(level, inflow), dynamics(torch.cat([z, inflow], dim=-1))
        loss = loss + (z[:, :1] - level).square().mean()
    adam.zero_grad()
    loss.backward()
    adam.step()

encode, step = torch_to_casadi(lift, input_size=1), torch_to_casadi(dynamics, input_size=5)

opti = ca.Opti()
u, measured = opti.variable(5), opti.parameter()
z, cost = encode(measured), 0
for k in range(5):
    z = step(ca.vertcat(z, u[k]))
    cost += (z[0] - 0.7) ** 2
opti.minimize(cost + 0.01 * ca.sumsqr(ca.diff(u)))
opti.subject_to(opti.bounded(0.3, u, 1.1))
opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})

level = torch.tensor(0.2)
for _ in range(15):
    opti.set_value(measured, level.item())
    level = tank(level, torch.tensor(opti.solve().value(u[0])))
print(f"level {level:.2f} for a target of 0.70")
