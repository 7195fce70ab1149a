import numpy as np
import pytest
from support import paper_study

from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import Trajectory


def test_costs_match_a_sum_by_hand_and_spare_the_stuck_pump():
    u = np.array([[5.0, 6, 0.5], [1.3, 6, 0.5], [2.3, 8, 1.0]])
    y = np.array([[0, 0, 0], [70, 80, 73], [72.3, 80, 72.9], [75, 80, 75]])
    stuck = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]], dtype=bool)
    run = Trajectory(np.array([6, 6, 0.5]), u, u[:, :0], stuck, y, y[:-1], [], np.zeros(3))
    assert ledger(paper_study(), run) == pytest.approx(
        {
            "Energy cost (u3)": 0.0456 * 2,
            "Soft constraint (u1)": 0.456 * (0.8 + 3.5),
            "Soft constraint (T1)": 0.0592 * (0.5 + 0.2),
            "Material loss (T1)": 4.78 * 2,
            "Soft constraint (T3)": 0.0592 * 0.1,
            "Material loss (T3)": 0,
            "Input movement": 4.56 * (1 + 1 + 4 + 0.25),
        }
    )
