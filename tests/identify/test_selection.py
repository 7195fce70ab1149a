"""The rule by which auto chooses, and the errors by which it judges."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import dmpc_koopman as dk
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.selection.horizon import horizon_errors
from dmpc_koopman.identify.selection.race import Candidate, race, simplest_near_best
from dmpc_koopman.identify.selection.validation import folds
from dmpc_koopman.models.network import Network

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")

POLE, GAIN = 0.9, 0.1


def under_pi(samples=3000):
    """A lag whose setpoint seldom moves, so that the input mostly answers a drifting load."""
    random = np.random.default_rng(0)
    setpoints, loads = np.repeat(random.normal(0, 0.05, samples // 300), 300), [0]
    x, integral, u, y = 0, 0, [], []
    for setpoint in setpoints:
        y.append(x + random.normal(0, 0.002))
        integral += 0.1 * (setpoint - y[-1])
        u.append(2 * (setpoint - y[-1]) + integral)
        loads.append(0.98 * loads[-1] + random.normal(0, 0.05))
        x = POLE * x + GAIN * (u[-1] + loads[-1])
    return Dataset.from_logs([dk.Log(u=u, y=y, sample_time=1)], 1)


def lag(data, pole, gain):
    B = gain * data.input_scaler.scale / data.output_scaler.scale
    same = Network.affine(np.eye(1))
    return data.model(kind="lag", A=[[pole]], B=[B], drift=[0], encoder=same, decoder=same)


def entrant(name, errors):
    return Candidate(name, None, None, errors=tuple(errors))


def test_the_simplest_within_a_standard_error_of_the_best_is_chosen():
    shared = np.random.default_rng(0).normal(0, 3, 26)  # hard and easy blocks cancel in pairs
    spread = np.resize([1.0, -1.0], 26)  # its mean has a standard error of 0.2

    def chosen(*lags):
        others = [entrant(i, shared + behind + spread) for i, behind in enumerate(lags)]
        return simplest_near_best([*others, entrant("best", shared)]).kind

    assert (chosen(0.19, 0.1), chosen(0.21, 0.1), chosen(0.21, 0.5)) == (0, 1, "best")


def test_the_true_plant_beats_a_model_of_the_controller_only_when_the_loop_is_replayed():
    data = under_pi()
    true = lag(data, POLE, GAIN)
    regressors = np.column_stack([data.y, data.u])[:-1]
    pole, gain = np.linalg.lstsq(regressors, data.y[1:, 0])[0]
    learnt = replace(true, A=[[pole]], B=[[gain]])

    def ratio(data):
        errors = [[horizon_errors(m, data, f, 60) for f in folds(data)] for m in (true, learnt)]
        return np.mean(errors[0]) / np.mean(errors[1])

    assert ratio(data) > 1 > ratio(replace(data, controlled=(0,)))


def test_the_outcome_of_a_race_does_not_depend_on_the_order():
    data = replace(under_pi(), controlled=(0,))

    def refusing(fold):
        raise ValueError("too few samples")

    models = {gain: lag(data, POLE, gain) for gain in (-GAIN, -0.2 * GAIN, GAIN)}
    entrants = [Candidate(gain, lambda _, m=model: m, None) for gain, model in models.items()]
    entrants.append(Candidate("refusing", refusing, None))
    for order in (entrants, entrants[::-1]):
        running, dropped = race(order, data, 60, 0, lambda *_: None, 1)
        assert [c.kind for c in running] == [GAIN] and len(dropped) == 2


@pytest.mark.slow
def test_a_cycle_that_pem_takes_for_unstable_does_not_keep_the_networks_out():
    def run(seed):
        """Predators and prey, by the semi-implicit Euler method."""
        random = np.random.default_rng(seed)
        u, x = np.repeat(random.uniform(-1, 1, 25), 4), [random.uniform([50, 10], [180, 35])]
        for u_k in u[:-1]:
            prey, predators = x[-1]
            prey += 0.2 * prey * (0.5 - 0.025 * predators)
            x.append([prey, predators + 0.2 * (predators * (0.005 * prey - 0.5) + u_k)])
        return dk.Log(u=u, y=x, sample_time=0.2)

    model = dk.identify([run(seed) for seed in range(30)], workers=1)
    assert model.kind.startswith("koopman")
    assert dk.score(model, [run(seed) for seed in range(30, 40)]).fit.min() > 90


@pytest.mark.slow
def test_the_linear_network_is_ahead_of_n4sid_on_the_measured_soft_robot(data):
    path = data / "soft_robot/softrobot_train-13_val-4.mat"
    runs = loadmat(path, squeeze_me=True, struct_as_record=False)
    train, test = (
        [dk.Log(u=run.u, y=run.y, sample_time=0.083) for run in runs[part]]
        for part in ("train", "val")
    )

    def error(kind):
        model = dk.identify(train, kind, grade=False)
        parts = [(log[k : k + 30], log[:k]) for log in test for k in range(30, len(log) - 30, 30)]
        return np.abs([model.simulate(g.u, g.y[0], past) - g.y for g, past in parts]).mean()

    assert error("koopman-linear") < 0.9 * error("n4sid")


@pytest.mark.slow
def test_an_integrator_is_not_given_up_for_a_lag_that_is_ahead_by_chance():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(-1, 1, 800), 15)[:800]
    y = 0.1 * (np.cumsum(u) - u) + 0.01 * random.normal(size=800)
    model = dk.identify(dk.Log(u=u, y=y, sample_time=1), workers=1)
    assert min(rival["error_over_chosen"] for rival in model.info["candidates"]) < 1
    assert (model.kind, dk.analyse(model).spectral_radius) == ("pem", pytest.approx(1))
