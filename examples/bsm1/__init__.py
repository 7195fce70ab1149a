"""Aeration control of the IWA wastewater benchmark BSM1. Everything here is simulated."""

import logging

# Unless the root logger has a handler, importing bsm2_python prints every library's log twice.
logging.basicConfig()
import bsm2_python  # noqa: E402, F401

logging.basicConfig(level=logging.WARNING, force=True)
