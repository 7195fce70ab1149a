"""The units of gas, steam, water, fuel and heat, against their definitions (NIST SP 811)."""

import re

import pytest

import dmpc_koopman as dk
from dmpc_koopman import _unit_names as unit_names
from dmpc_koopman._units import differ
from dmpc_koopman.problem.units import kilowatts, level

FT3, GALLON, POUND, BTU = 0.3048**3, 231 * 0.0254**3, 0.45359237, 1055.05585262
PSI = POUND * 9.80665 / 0.0254**2 / 1e5

SIZES = {
    "Nm3": {
        **dict.fromkeys(["nm3", "NM3", "Nm³", "Nm^3", "Nm**3", "m3(n)", "m³N"], 1),
        **dict.fromkeys(["kNm3", "kNm³", "KNM3", "knm3", "thousand Nm3", "e3Nm3"], 1e3),
        **{"million Nm3": 1e6, "Nl": 1e-3},
    },
    "Sm3/h": {"sm3/h": 1, "kSm3/d": 1e3 / 24, "slpm": 0.06, "sccm": 6e-5},
    "scf/h": {"SCFM": 60, "scfh": 1, "Mscf/h": 1e3, "MMscf/d": 1e6 / 24, "MMSCFD": 1e6 / 24},
    "m3": {
        **{"ccf": 100 * FT3, "Mcf": 1e3 * FT3, "MCF": 1e3 * FT3, "MMcf": 1e6 * FT3, "ft3": FT3},
        **{"gal": GALLON, "Gal": GALLON, "kgal": 1e3 * GALLON, "MMgal": 1e6 * GALLON},
        **{"ML": 1e3, "Ml": 1e3, "mL": 1e-6, "hl": 0.1, "dam3": 1e3, "hm³": 1e6, "dm3": 1e-3},
        **{"kft3": 1e3 * FT3, "kft³": 1e3 * FT3, "am3": 1, "M3": 1},
        **{"cm³": 1e-6, "mm^3": 1e-9, "kgallons": 1e3 * GALLON},
        **{"e3m3": 1e3, "oil_barrel": 42 * GALLON, "imperial_gallon": 4.54609e-3},
    },
    "m3/h": {
        **{"GPM": 60 * GALLON, "gph": GALLON, "MGD": 1e6 * GALLON / 24, "MLD": 1e3 / 24},
        **{"lpm": 0.06, "LPS": 3.6, "l/Min": 0.06, "cfm": 60 * FT3, "cfs": 3600 * FT3, "CMH": 1},
    },
    "kg/h": {"t/h": 1e3, "klb/hr": 1e3 * POUND, "KPPH": 1e3 * POUND, "lbs/h": POUND},
    "MJ": {
        **{"MMBtu": BTU, "mmBtu": BTU, "kBTU": BTU / 1e3, "therm": BTU / 10, "Dth": BTU},
        **{"Gcal": 4186.8, "kcal": 4.1868e-3, "MWH": 3600, "mWh": 3.6e-6, "RTh": 0.012 * BTU},
    },
    "kW": {"RT": 12 * BTU / 3600, "TR": 12 * BTU / 3600, "MBH": BTU / 3600, "Gcal/h": 1163},
    "barg": {"psig": PSI, "PSIG": PSI, "bar(g)": 1, "bar g": 1, "kPag": 0.01, "mbarg": 1e-3},
    "bara": {"psia": PSI, "bar (abs)": 1, "kPa(a)": 0.01},
    "m2": {"ft²": 0.3048**2, "km²": 1e6},
    "J": {"Nm": 1, "kNm": 1e3},
    "Pa": {"mmH2O": 9.80665, "kgf/cm2": 98066.5},
    "%": {"pct": 1, "%RH": 1, "ppb": 1e-7},
}


def taken(unit, **keys):
    control = {"sample_time": "1 h", "horizon": 2}
    return dk.Study(inputs={"u": {"unit": unit, **keys}}, outputs={"y": {}}, control=control).inputs


@pytest.mark.parametrize(
    ("unit", "base", "size"), [(u, base, n) for base in SIZES for u, n in SIZES[base].items()]
)
def test_a_unit_has_its_size(unit, base, size):
    assert taken(base, max=f"2 {unit}")["u"].max == pytest.approx(2 * size, rel=1e-6)
    assert taken(unit, max=f"2 {base}")["u"].max == pytest.approx(2 / size, rel=1e-6)


@pytest.mark.parametrize(
    ("unit", "price", "hourly"),
    [
        ("kNm3/h", "0.4 EUR/Nm3", 400),
        ("nm3/h", "400 EUR/kNm3", 0.4),
        ("1000 m3/h", "2 EUR/m³", 2000),
        ("m3/h", "300 EUR/1000 m3", 0.3),
        ("gpm", "5 USD/1000 gal", 0.3),
        ("klb/h", "9 USD/1000lb", 9),
        ("scfm", "5 USD/Mscf", 0.3),
        ("MBH", "1 USD/therm", 0.01),
        ("RT", "10 USD/MMBtu", 0.12),
        ("barg", "3 EUR/(bar h)", 3),
        ("km3/d", "24 EUR/km3", 1),
        ("bpd", "72 USD/bbl", 3),
        ("kbbl/d", "72 USD/bbl", 3000),
        ("Mlb/h", "9 USD/Mlb", 9),
        ("T/h", "9 EUR/T", 9),
    ],
)
def test_an_hour_costs_what_the_bill_says(unit, price, hourly):
    assert taken(unit, price=price)["u"].price == pytest.approx(hourly, rel=1e-6)


AMBIGUOUS = {
    "m3": ["km3", "km³", "Mm3", "bbl", "BBL", "barrel", "kbbl", "Mbbl", "Mgal", "mgal", "MG"],
    "l": ["Mft3", "Mft³", "Tm3", "Gft^3", "kyd^3", "Mgallons", "Mbarrels"],
    "Nm3": ["MNm3", "mNm3"],
    "Sm3": ["MSm3"],
    "kg": ["ton", "Tons", "T", "MT", "Mt", "kt", "kton", "Mlb", "mlb", "Mlbs"],
    "kWh": ["MBtu", "mBtu", "MBTU", "Mtherm", "Mtherms", "th", "mwh"],
}


@pytest.mark.parametrize(("unit", "base"), [(u, b) for b in AMBIGUOUS for u in AMBIGUOUS[b]])
def test_an_ambiguous_unit_is_refused_with_what_to_write(unit, base):
    for signal, keys in (
        (f"{unit}/h", {"price": f"1 EUR/{base}"}),
        (f"{base}/h", {"price": f"1 EUR/{unit}"}),
        (f"{base}/h", {"max": f"1 {unit}/h"}),
        (f"{base}/h", {"rate_limit": f"1 {unit}/h"}),
    ):
        with pytest.raises(ValueError, match="several meanings; write"):
            taken(signal, **keys)


def test_all_that_is_suggested_or_listed_is_a_known_unit():
    for name in (*unit_names._MEANINGS, *sum(unit_names._AMBIGUOUS.values(), ())):
        assert name == "RH" or level(1.0, name, f"({name})") == pytest.approx(1), name


@pytest.mark.parametrize(
    ("unit", "other", "why"),
    [
        *[("Nm3/h", other, "reference conditions") for other in ("m3/h", "Sm3/h", "scfm")],
        ("scfm", "Mcf/h", "reference conditions"),
        *[("barg", other, "gauge or absolute") for other in ("bar", "bara", "psia")],
    ],
)
def test_other_reference_conditions_are_refused(unit, other, why):
    with pytest.raises(ValueError, match=re.escape(why)):
        taken(unit, max=f"1 {other}")


def test_a_log_and_a_study_agree_only_if_their_units_can_mean_the_same():
    for same in (("ton/h", "t/h"), ("km3/h", "e3m3/h"), ("m3/h", "Nm³/h"), ("bar", "barg")):
        assert not differ(*same), same
    for other in (
        *[("ton/h", "kg/h"), ("km3/h", "m3/h"), ("kNm3/h", "Nm3/h"), ("kNm3/h", "m3/h")],
        *[("Sm3/h", "Nm3/h"), ("bara", "barg"), ("RT", "kW"), ("kWh", "kW"), ("°C", "°F")],
    ):
        assert differ(*other), other


def test_cooling_and_fuel_count_as_power():
    assert kilowatts("RT") == pytest.approx(3.516853)
    assert kilowatts("therm/h") == pytest.approx(29.30711)
    assert kilowatts("slpm") is None


@pytest.mark.parametrize(("unit", "price"), [("Rm3/h", "1 EUR/m3"), ("Mt/h", "1 USD/MT")])
def test_names_that_only_look_related_are_refused(unit, price):
    with pytest.raises(ValueError, match=r"several meanings|not known"):
        taken(unit, price=price)


def checked(in_model, in_study, limit):
    control = {"sample_time": 1, "horizon": 2}
    inputs = {"u": {"unit": in_study, "max": limit}}
    study = dk.Study(inputs=inputs, outputs={"y": {}}, control=control)
    study.check_units({"u": in_model}, "the model")


@pytest.mark.parametrize(
    ("one", "other"), [("MWth", "kW"), ("t/h", "m3/h"), ("Nm3/h", "m3/h"), ("barg", "bar")]
)
def test_units_that_may_differ_draw_a_warning(one, other):
    with pytest.warns(UserWarning, match="in the study, but in"):
        checked(one, other, f"5 {other}")


@pytest.mark.parametrize(("one", "other"), [("KG/H", "t/h"), ("M3/H", "l/s"), ("DegF", "°C")])
def test_units_in_capitals_are_compared_too(one, other):
    with pytest.raises(ValueError, match="in the study, but in"):
        checked(one, other, f"5 {other}")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("one", "other"), [("KG/H", "kg/h"), ("m³/h", "m3/hr"), ("DegC", "°C"), ("MWth", "MWth")]
)
def test_another_spelling_of_a_unit_draws_no_warning(one, other):
    checked(one, other, 5)


@pytest.mark.parametrize("cubed", ["ft³", "ft^3", "ft**3", "ft3", "feet^3", "feet³"])
def test_a_power_does_not_apply_to_the_number_before_a_unit(cubed):
    assert taken("ft3/h", price=f"1 USD/100 {cubed}")["u"].price == pytest.approx(0.01)
    assert taken(f"1000 {cubed}/h", price="1 USD/Mcf")["u"].price == pytest.approx(1)
    assert level(1.0, "100 ft²", "ft^2") == pytest.approx(100)
