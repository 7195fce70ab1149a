import pytest
from support import heater_model, heater_study, regulate

import dmpc_koopman as dk


@pytest.mark.parametrize("offset", [-6.0, 4.0])
def test_a_constant_offset_and_a_wrong_gain_are_removed(offset):
    controller = dk.Controller(heater_model(gain=0.65), heater_study())
    T, power, _ = regulate(controller, 150, offset)
    assert T[-1] == pytest.approx(40, abs=1e-3)
    assert power[-1] == pytest.approx(2 * (20 - offset), abs=1e-2)
