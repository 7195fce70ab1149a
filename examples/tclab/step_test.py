"""An hour of steps on the simulated board, faster than real time, saved as log.csv."""

from pathlib import Path

import numpy as np
import tclab

board, rows = tclab.TCLabModel(synced=False), []
heaters = np.repeat(np.random.default_rng(0).uniform(0, 80, (18, 2)), 20, axis=0)
for k, (q1, q2) in enumerate(heaters):
    board.update(10 * k)
    rows.append([10 * k, board.T1, board.T2, board.Q1(q1), board.Q2(q2)])
log = Path(__file__).with_name("log.csv")
np.savetxt(log, rows, "%.6g", ",", header="time,T1,T2,Q1,Q2", comments="")
