"""What plants mean by the names of their units, in terms that pint reads correctly.

Left to itself, pint takes Nm3 for a cubed yarn count, and RT for 10²⁷ tesla. Here an ambiguous name
and a reference condition are dimensions of their own. Each cancels against itself, as in a flow
of km3/h at a price in EUR/km3, and converts to nothing else.
"""

import re
from collections.abc import Iterable, Iterator

_FACTORS = {
    "100": "hundred",
    **dict.fromkeys(["1000", "1e3", "e3", "10^3", "10³", "thousand"], "thousand"),
    **dict.fromkeys(["1e6", "e6", "10^6", "10⁶", "million"], "million"),
}
_TERM = re.compile(
    rf"(?:(?<![\w^*.])({'|'.join(map(re.escape, _FACTORS))})\s*)?"
    r"([A-Za-zµμ°º℃_]+(?:(?:(?<=[mM])|(?<=ft))3(?!\d)|(?<=H)2O)?)"
    r"((?<=[mtn])[23]\b|⁻?[²³]|\s*(?:\^|\*\*)\s*(?:-?[\d.]+|\(-?[\d.]+\)))?"
)
_SUPERSCRIPTS = str.maketrans("⁻²³", "-23")
_TIDY = {
    r"(?:deg(?:rees?)?|°)\s+([CF])\b": r"\1",
    r"(?:(?<=[mM])|(?<=ft))(?:³|(?:\^|\*\*)3(?![\d.]))": "3",
    r"m3(?: ?\([nN]\)|_?[nN]\b)": "Nm3",
    r"(bar|psi|Pa)(?: ?\(([ga])(?:bs)?\)| (g)\b| ?(a)bs\b)": r"\1\2\3\4",
}

_GAS = "a gas volume depends on its reference conditions; give both as Nm3, Sm3, scf or actual"
_PRESSURE = "a pressure may be gauge or absolute; give both as barg or psig, or as bara or psia"
_CONDITIONS = {
    **dict.fromkeys(["normal_gas", "standard_gas", "us_standard_gas"], _GAS),
    **dict.fromkeys(["gauge_level", "absolute_level"], _PRESSURE),
}
_US_UNITS = ("btu", "therm", "lb", "gal", "bbl", "ton")
_SPELT_OUT = {"gallon": "gal", "barrel": "bbl", "pound": "lb"}
_US_UNIT = re.compile(rf"(k|m|mm)?({'|'.join([*_US_UNITS, *_SPELT_OUT])})s?")

# In this table and the next, a name in lower case stands for every way of writing it.
_AMBIGUOUS = {
    "ton": ("t", "short_ton", "long_ton", "RT"),
    "T": ("t", "short_ton"),
    "mt": ("t", "million t"),
    "Mt": ("million t", "t"),
    "kt": ("thousand t", "knot"),
    "cwt": ("hundredweight", "long_hundredweight"),
    "bbl": ("oil_barrel", "beer_barrel"),
    "km3": ("thousand m3", "cubic_kilometer"),
    "Mm3": ("thousand m3", "million m3"),
    "mft3": ("thousand ft3", "million ft3"),
    "mnm3": ("kNm3", "million Nm3"),
    "msm3": ("kSm3", "million Sm3"),
    "MG": ("million gal", "mg"),
    "th": ("therm", "Mcal"),
    "bhp": ("hp", "boiler_horsepower"),
    "ppt": ("permille", "ng/kg"),
    "mwh": ("MWh", "mWh"),
    "mw": ("MW", "mW"),
    **{f"m{unit}": (f"thousand {unit}", f"million {unit}") for unit in _US_UNITS},
    "mbtu": ("kBtu", "MMBtu"),
}
_PER = {"s": "s", "m": "min", "h": "h", "d": "day"}
_MEANINGS = {
    **dict.fromkeys(["C", "℃", "ºC", "oC"], "degC"),  # in a log, C is no coulomb
    **dict.fromkeys(["F", "ºF", "oF"], "degF"),
    **{"Kh": "K*h", "RH": "", "pct": "percent", "ppb": "ppm/thousand", "min": "minute"},
    **{"degc": "degree_Celsius", "degf": "degree_Fahrenheit", "H": "hour"},  # nor is H a henry
    **{"hr": "hour", "kg": "kilogram", "Nm": "N*m", "kNm": "kN*m", "PS": "metric_horsepower"},
    # Heat and power
    **{"kwh": "kilowatt_hour", "kw": "kilowatt", "gj": "gigajoule", "hp": "horsepower"},
    **{"MWh": "megawatt_hour", "mWh": "milliwatt_hour", "MW": "megawatt", "mW": "milliwatt"},
    **{"MWH": "MWh", "Mwh": "MWh", "btu": "british_thermal_unit", "btuh": "Btu/h"},
    **{"mbh": "kBtu/h", "therm": "thm", "dth": "decathm", "dekatherm": "Dth"},
    **{f"{prefix}cal": f"{prefix}cal_it" for prefix in ("", "k", "M", "G")},  # 1 Gcal is 1.163 MWh
    **{"RT": "refrigeration_ton", "TR": "RT", "RTh": "RT*h", "TRh": "RT*h"},
    # Mass and liquids
    **{"lb": "avoirdupois_pound", "pph": "lb/h", "kpph": "klb/h", "tph": "ton/h", "tpd": "ton/day"},
    **{"gal": "US_liquid_gallon", "bpd": "bbl/day", "bph": "bbl/h"},
    **{"mgd": "million gal/day", "MLD": "ML/day", "Mld": "ML/day", "cmh": "m3/h", "cbm": "m3"},
    **{"Gm3": "cubic_kilometer", "M3": "m3", "am3": "m3"},  # a is for actual
    **{f"{a}p{b}": f"{unit}/{_PER[b]}" for a, unit in (("g", "gal"), ("l", "l")) for b in _PER},
    **{f"k{unit}": f"thousand {unit}" for unit in _US_UNITS},
    **{f"mm{unit}": f"million {unit}" for unit in _US_UNITS},
    # Gas. Before cubic feet, the trade's M is always a thousand.
    **{"nm3": "normal_gas*m3", "knm3": "thousand Nm3", "Nl": "Nm3/thousand", "NL": "Nl"},
    **{"sm3": "standard_gas*m3", "ksm3": "thousand Sm3", "slpm": "Sm3/thousand/min"},
    **{"slm": "slpm", "sccm": "slpm/thousand", "cubic_kilometer": "thousand*million*m3"},
    **{
        f"{prefix}{name}{per}": f"{size}{unit}{per and '/' + _PER[per]}"
        for prefix, size in {
            **{"": "", "k": "thousand*", "m": "thousand*"},
            **{"mm": "million*", "b": "thousand*million*"},
        }.items()
        for name, unit in (("cf", "ft3"), ("acf", "ft3"), ("scf", "us_standard_gas*ft3"))
        for per in ("", *_PER)
    },
    **{"ccf": "100 ft3", "hcf": "100 ft3", "kft3": "thousand ft3", "mmft3": "million ft3"},
    # Pressure
    **{
        f"{unit}{letter}": f"{level}*{unit}"
        for unit in ("bar", "mbar", "psi", "Pa", "kPa", "MPa")
        for letter, level in (("g", "gauge_level"), ("a", "absolute_level"))
    },
    **{"Bar": "bar", "BAR": "bar", "PSI": "psi", "kpa": "kilopascal", "Mpa": "MPa"},
}

DEFINITIONS = [
    *("hundred = 100", "thousand = 1000", "million = 1e6"),
    *(f"{name} = [{name}]" for name in (*_CONDITIONS, *(f"unclear_{n}_" for n in _AMBIGUOUS))),
]


def for_pint(text: str) -> str:
    """A unit in the terms of pint and ``DEFINITIONS``.

    >>> for_pint("kNm³/h")
    '((thousand*(normal_gas*(m**3))))/h'
    """
    for pattern, tidy in _TIDY.items():
        text = re.sub(pattern, tidy, text)
    return _TERM.sub(_term, text)


def of_a_change(spelt: str) -> str:
    """A change of pressure is the same in gauge and absolute terms."""
    return re.sub(r"(gauge|absolute)_level\*", "", spelt)


def readings(spelt: str) -> Iterator[str]:
    """Each plain unit that this one may stand for, whatever its reference conditions."""
    if match := re.search(r"unclear_(\w+)_", spelt):
        for meaning in _AMBIGUOUS[match[1]]:
            yield from readings(spelt.replace(match[0], f"({for_pint(meaning)})"))
    else:
        yield re.sub(rf"\b({'|'.join(_CONDITIONS)})\*", "", spelt)


def conditions(spelt: str) -> set[str]:
    return set(re.findall(r"\w+", spelt)) & _CONDITIONS.keys()


def doubt(dimensions: Iterable[str], written: str) -> str:
    """What to write instead, if one of these dimensions is an ambiguous name or a condition."""
    names = [dimension.strip("[]") for dimension in dimensions]
    for key, (*others, last) in _AMBIGUOUS.items():
        if f"unclear_{key}_" in names:
            word = match[0] if (match := re.search(rf"(?i)\b{key}\b", written)) else key
            return f"{word} has several meanings; write {', '.join(others)} or {last}"
    return next((_CONDITIONS[name] for name in names if name in _CONDITIONS), "")


def _term(match: re.Match[str]) -> str:
    """A power belongs to the name alone, and never to the number before it."""
    factor, word, power = match.groups()
    spelt = _word(word)
    if power:
        spelt = f"({spelt}**{power.translate(_SUPERSCRIPTS).lstrip(' ^*')})"
    return f"({_FACTORS[factor]}*{spelt})" if factor else spelt


def _word(word: str) -> str:
    if us := _US_UNIT.fullmatch(word.lower()):
        word = (us[1] or "") + _SPELT_OUT.get(us[2], us[2])
    for key in (word, word.lower()):
        if key in _AMBIGUOUS:
            return f"unclear_{key}_"
        if key in _MEANINGS:
            return _MEANINGS[key] and f"({for_pint(_MEANINGS[key])})"
    return f"({word[:-1]}**3)" if word.endswith(("m3", "ft3")) else word
