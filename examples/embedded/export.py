"""Learn the simulated pasteuriser, and export its controller in a size for a microcontroller."""

import sys
from pathlib import Path

import dmpc_koopman as dk

study = dk.load_study(Path(dk.__file__).parent / "studies" / "pasteuriser.toml")
model = dk.load_model(sys.argv[1]) if sys.argv[1:] else study.model("auto")
control = study.control.model_copy(update={"horizon": 20, "blocks": (1, 2, 3, 7)})
dk.export_controller(model, study.model_copy(update={"control": control}), "build")
dk.export_model(model, "c", "build", name="plant")  # which main.c controls
