"""What the engineer knows beforehand."""

import numpy as np
import pytest
from field_logs import causes, fit, lag, noisy, simulated, steps
from scipy.signal import lfilter

import dmpc_koopman as dk
from dmpc_koopman.identify.selection import auto as selection

U = steps(800, 2, 25)
Y = noisy(lag(U @ [1, 0.3], 0.9, 4))


@pytest.fixture(autouse=True)
def _quick_rivals(monkeypatch):
    """One flexible candidate shows that auto holds them to what is known."""
    monkeypatch.setattr(selection, "_RIVALS", [("n4sid", {}), ("edmd", {})])


def test_no_effect_is_exact_and_settles_collinear_inputs():
    u = U[:, [0, 0]] * [1, 2]
    model = fit(u, noisy(lag(u[:, 1], 0.9)), "auto", known={"y1": {"no_effect": ["u1"]}})
    assert not simulated(model, 100)[:, 0, 0].any()
    assert simulated(model, 100)[-1, 0, 1] == pytest.approx(1, abs=0.02)
    assert not causes(model)


def test_a_known_gain_settles_collinear_inputs():
    u = U[:, [0, 0]] * [1, 2]
    model = fit(u, noisy(lag(u @ [2, -0.5], 0.9)), known={"y1": {"gain": {"u1": 2}}})
    assert simulated(model, 400)[-1, 0] == pytest.approx([2, -0.5], abs=0.03)


@pytest.mark.parametrize(("fact", "low", "high"), [("negative", -1, 0), ([0.5, 0.8], 0.5, 0.8)])
@pytest.mark.slow
def test_a_gain_stays_in_its_range_even_against_the_data(fact, low, high):
    model = fit(
        U * [1, 1000],
        Y,
        "auto",
        known={"y1": {"gain": {"u2": np.divide(fact, 1000).tolist() if low > 0 else fact}}},
    )
    for each in (model, *(m for m in model.alternatives if m.kind == "pem")):
        assert low - 1e-4 <= 1000 * dk.step_responses(each).gain.value[0, 1] <= high + 1e-4
    assert "knowledge" in causes(model)


def test_the_known_gain_of_a_level_is_its_slope():
    y = noisy(lfilter([0, 0.1], [1, -1], U[:, 0]))
    model = fit(U[:, 0], y, sample_time=2, known={"y1": {"gain": {"u1": [0.04, 0.06]}}})
    assert simulated(model, 11)[-1] == pytest.approx(1, rel=0.02) and not causes(model)


def test_an_output_that_plainly_settles_cannot_be_called_a_level_in_silence():
    assert "knowledge" in causes(fit(U, Y, known={"y1": {"integrating": True}}))


@pytest.mark.slow
def test_a_dead_time_is_in_seconds_and_may_be_longer_than_the_search():
    u = steps(1200, 1, 30)
    model = fit(u, noisy(lag(u, 0.8, 300)), sample_time=2, known={"y1": {"dead_time": {"u1": 600}}})
    assert simulated(model, 400)[:, 0, 0] == pytest.approx(lag(np.ones(400), 0.8, 300), abs=0.03)


@pytest.mark.parametrize("integrating", [True, False])
@pytest.mark.slow
def test_whether_an_output_integrates_can_be_stated(integrating):
    y = noisy(lfilter([0, 0.1], [1, -0.997], U[:300, 0]), 0.1)
    known = {"y1": {"integrating": integrating, "gain": {"u1": "positive"}}}
    found = dk.step_responses(fit(U[:300, 0], y, "auto", sample_time=5, known=known))
    assert found.settles[0] != integrating
    assert found.response.value[10, 0, 0] == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("kind", ["pem", "n4sid"])
@pytest.mark.slow
def test_an_output_that_cannot_be_negative_never_is(kind):
    model = fit(U, Y + 1.5, kind, known={"y1": {"nonnegative": True}})
    far = np.full((100, 2), -30.0)
    assert all(m.simulate(far, [1]).min() >= 0 for m in (model, *model.alternatives))
    assert dk.score(model, dk.Log(u=U, y=Y + 1.5, sample_time=1)).fit > 85
    f = dk.to_casadi(model)
    assert float(f.decode(f.step(f.encode(1), [0, 0]))) == pytest.approx(
        model.simulate([[0, 0]] * 2, [1])[1]
    )


@pytest.mark.slow
def test_a_kind_that_cannot_honour_a_fact_says_so():
    log = dk.Log(u=U, y=Y, sample_time=1)
    with pytest.warns(dk.ModelWarning, match="n4sid cannot be held.*y1.no_effect of u2"):
        dk.identify(log, "n4sid", known={"y1": {"no_effect": ["u2"]}})


def test_a_study_hands_its_facts_to_its_models(tmp_path):
    rows = np.column_stack([np.arange(len(U)), U, Y])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,a,b,T", comments="")
    text = (
        'data = { train = "log.csv" }\ncontrol = { sample_time = 1, horizon = 9 }\n'
        '[inputs.a]\n[inputs.b]\n[outputs.T]\n[models.m]\n[known.T]\nno_effect = ["b"]\n'
    )
    (tmp_path / "study.toml").write_text(text)
    with pytest.warns(dk.ModelWarning, match="against the logs"):
        assert not simulated(dk.load_study(tmp_path / "study.toml").model("m"), 30)[:, 0, 1].any()
    (tmp_path / "study.toml").write_text(text.replace('["b"]', '["c"]'))
    with pytest.raises(ValueError, match=r"known.T.no_effect cannot take 'c'"):
        dk.load_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"y2": {}}, "known cannot take 'y2'"),
        ({"y1": {"gains": {}}}, "did you mean 'gain'"),
        ({"y1": {"gain": {"u1": "up"}}}, '"positive", "negative"'),
        ({"y1": {"gain": {"u1": [2, 1]}}}, r"y1.gain.u1 must be"),
        ({"y1": {"dead_time": {"u1": -1}}}, "cannot be negative"),
        ({"y1": {"dead_time": {"u1": 1e9}}}, "longer than the logs"),
        ({"y1": {"integrating": "yes"}}, "true or false"),
        ({"y1": {"no_effect": ["u1"], "gain": {"u1": 1}}}, "under both"),
        ({"y1": {"nonnegative": True}}, "y1 reads as low as"),
        (["y1"], "must be a table"),
    ],
)
def test_wrong_facts_are_named(known, message):
    with pytest.raises(ValueError, match=message):
        fit(U, Y, known=known)
