"""An exported model in a stock do-mpc project. Nothing here imports dmpc_koopman.

Run ``export.py`` first, or ``dmpc-koopman export heater.npz --to casadi``.
"""

import casadi as ca
import do_mpc

encode, step, decode = (
    ca.Function.load(f"heater_{n}.casadi") for n in ("encode", "step", "decode")
)

model = do_mpc.model.Model("discrete")
z, power = model.set_variable("_x", "z", step.size1_in("z")), model.set_variable("_u", "power")
model.set_rhs("z", step(z, power))
model.set_expression("T", decode(z))
model.setup()

mpc = do_mpc.controller.MPC(model)
mpc.set_param(n_horizon=20, t_step=10)
mpc.settings.supress_ipopt_output()
error = (model.aux["T"] - 45) ** 2
mpc.set_objective(lterm=error, mterm=error)
mpc.set_rterm(power=0.01)
mpc.bounds["lower", "_u", "power"], mpc.bounds["upper", "_u", "power"] = 0, 100
mpc.setup()

simulator = do_mpc.simulator.Simulator(model)
simulator.set_param(t_step=10)
simulator.setup()

mpc.x0, simulator.x0, x = encode(20), encode(20), encode(20)
mpc.set_initial_guess()
for _ in range(40):
    u = mpc.make_step(x)
    x = simulator.make_step(u)
print(f"T = {float(decode(x)):.1f} °C at a power of {u.item():.0f}")
