import control
import numpy as np
import pandas as pd
import pytest
import torch
from sippy_unipi import system_identification
from sklearn.preprocessing import MinMaxScaler, QuantileTransformer, StandardScaler
from support import heater_study, regulate
from torch import nn

import dmpc_koopman as dk

RANDOM = np.random.default_rng(0)
U, Y = RANDOM.normal([5, 50], [1, 10], (30, 2)), RANDOM.normal(70, 5, (30, 1))


@pytest.mark.parametrize("scaler", [StandardScaler, MinMaxScaler])
def test_parts_trained_in_torch_predict_the_same_after_saving(scaler, tmp_path):
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(1, 8), nn.GELU(), nn.LayerNorm(8), nn.Linear(8, 4)).double()
    decoder = nn.Sequential(nn.Linear(4, 8), nn.ELU(), nn.Linear(8, 1)).double()
    A, B = nn.Linear(4, 4, bias=False).double(), nn.Linear(2, 4).double()
    su, sy = scaler().fit(U), scaler().fit(Y)
    z, expected = encoder(torch.tensor(sy.transform(Y[:1]))), []
    for u in torch.tensor(su.transform(U)):
        expected.append(decoder(z).detach().numpy()[0])
        z = A(z) + B(u)
    parts = {"encoder": encoder, "decoder": decoder, "input_scaler": su, "output_scaler": sy}
    dk.build_model(A.weight, B, sample_time=1, **parts).save(tmp_path / "model.npz")
    model = dk.load_model(tmp_path / "model.npz")
    np.testing.assert_allclose(model.simulate(U, Y[0]), sy.inverse_transform(expected), atol=1e-9)
    assert dk.analyse(model).observable


def test_a_continuous_system_is_sampled_and_then_controls():
    system = control.tf(0.5, [-1 / np.log(0.8), 1], inputs="power", outputs="T")
    model = dk.from_system(system, sample_time=1, u0=[0], y0=[20])
    np.testing.assert_allclose(model.simulate([40] * 5, [20])[:, 0], 40 - 20 * 0.8 ** np.arange(5))
    assert regulate(dk.Controller(model, heater_study()), 60)[0][-1] == pytest.approx(40, abs=1e-3)


def test_a_transfer_matrix_responds_as_in_python_control():
    system = control.tf([[[1], [2]], [[0.5], [-1]]], [[[1, -0.5], [1, -0.2]]] * 2, dt=2)
    u = RANDOM.normal(size=(20, 2))
    expected = [
        sum(control.forced_response(system[i, j], U=u[:, j]).outputs for j in range(2))
        for i in range(2)
    ]
    np.testing.assert_allclose(dk.from_system(system).simulate(u, [0, 0]).T, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "options"), [("N4SID", {"SS_fixed_order": 1}), ("ARX", {"ARX_orders": [1, 1, 0]})]
)
def test_sippy_results_come_in(method, options):
    u = RANDOM.normal(size=300)
    y = control.forced_response(control.tf(0.3, [1, -0.7], 5), U=u).outputs
    model = dk.from_system(system_identification(y, u, method, tsample=5, **options))
    assert model.sample_time == 5
    np.testing.assert_allclose(model.simulate(u, [0])[:, 0], y, atol=1e-6)


def build(**changes):
    return dk.build_model(
        **{"A": np.eye(2), "B": np.eye(2), "C": [[1, 0]], "sample_time": 1, **changes}
    )


FRAME = pd.DataFrame(RANDOM.normal([1, 50, 900], [1, 9, 80], (30, 3)), columns=["a", "b", "c"])


@pytest.mark.parametrize("scaler", [StandardScaler, MinMaxScaler])
def test_scalers_are_matched_to_signals_by_their_column_names(scaler):
    names, B = ["b", "c", "a"], np.array([[1.0, 2, 3]])
    with pytest.warns(UserWarning, match="matched by name"):
        model = build(A=[[0]], B=B, C=[[1]], input_scaler=scaler().fit(FRAME), inputs=names)
    u = FRAME[names].to_numpy()
    expected = scaler().fit_transform(u) @ B.T
    np.testing.assert_allclose(model.simulate(u, [0])[1:], expected[:-1], atol=1e-9)
    if scaler is MinMaxScaler:
        np.testing.assert_allclose(model.input_scaler.high, u.max(axis=0))


@pytest.mark.filterwarnings("error")
def test_scalers_lend_their_names_and_may_hold_more_columns():
    fit = StandardScaler().fit
    model = build(input_scaler=fit(FRAME[["b", "a"]]))
    assert (model.inputs, model.outputs) == (["b", "a"], ["y1"])
    both = fit(FRAME)
    model = build(input_scaler=both, output_scaler=both, inputs=["a", "c"], outputs=["b"])
    np.testing.assert_allclose(model.input_scaler.mean, FRAME[["a", "c"]].mean())
    np.testing.assert_allclose(model.output_scaler.mean, FRAME["b"].mean())


def test_other_column_names_are_matched_by_position_unless_they_contradict_it():
    scaler = StandardScaler().fit(FRAME[["a", "b"]])
    with pytest.warns(UserWarning, match="fitted to a, b, but the inputs are p, q"):
        model = build(input_scaler=scaler, inputs=["p", "q"])
    np.testing.assert_allclose(model.input_scaler.mean, FRAME[["a", "b"]].mean())
    for names in (["b", "q"], ["B", "A"]):
        with pytest.raises(ValueError, match="use the same names"):
            build(input_scaler=scaler, inputs=names)
    with pytest.raises(ValueError, match="swapped"):
        build(C=np.eye(2), input_scaler=scaler, inputs=["p", "q"], outputs=["a", "b"])


def test_methods_and_lambdas_serve_as_parts():
    A, B = nn.Linear(2, 2), nn.Linear(1, 2, bias=False)
    model = build(A=A.forward, B=lambda u: 2 * B(u), inputs=["u"])
    np.testing.assert_array_equal(model.A, A.weight.detach())
    np.testing.assert_array_equal(model.B, 2 * B.weight.detach())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(A=np.eye(3)), r"A has shape \(3, 3\).*2 rows"),
        (lambda: build(C=None), "either C or a decoder"),
        (lambda: build(C=None, decoder=nn.Tanh()), "needs an encoder"),
        (lambda: build(B=nn.Sequential(nn.Linear(2, 2), nn.Tanh())), "not linear"),
        (lambda: build(input_scaler=StandardScaler()), "fitted to 2 signals"),
        (lambda: build(input_scaler=QuantileTransformer(n_quantiles=9).fit(U)), "scale and shift"),
        (lambda: dk.from_system(control.ss(0.5, 1, 1, 1, 1)), "feedthrough"),
        (lambda: dk.from_system(control.tf(1, [1, 1])), "give sample_time"),
    ],
)
def test_parts_that_do_not_fit_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("mean", "spread"), [(101325, 200), (0, 1e-9)])
def test_a_curved_or_mixing_scaler_is_refused_at_any_size(mean, spread):
    from sklearn import decomposition, preprocessing

    data = mean + spread * np.random.default_rng(0).normal(size=(200, 2)) @ [[1, 0.9], [0, 0.4]]
    for scaler in (
        decomposition.PCA(whiten=True),
        preprocessing.QuantileTransformer(n_quantiles=50),
        preprocessing.FunctionTransformer(np.tanh),
        preprocessing.Normalizer(),
    ):
        with pytest.raises(ValueError, match="must scale and shift each signal"):
            dk.build_model(
                np.eye(2) / 2, np.eye(2), C=np.eye(2), sample_time=1, output_scaler=scaler.fit(data)
            )
