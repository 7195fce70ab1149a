"""Identify the plant, and control it through a fortnight of dry weather."""

import dmpc_koopman as dk

from . import experiment, influent, mpc
from .loops import DefaultPI
from .protocol import fortnight, score

model = mpc.identify(experiment.record())
print(model)
controls = {"Default PI": DefaultPI(), "MPC": mpc.economic_mpc(model, dk.load_study(mpc.STUDY))}
for name, aeration in controls.items():
    week = score(fortnight(aeration, influent.dry()))
    print(
        f"{name}: {week.aeration:,.0f} kWh/d, effluent quality index {week.quality:,.0f}, "
        f"ammonia over 4 mg/l for {week.ammonia_time:.1f} % of the time (simulated)"
    )
