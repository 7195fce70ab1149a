"""The names of columns and tags, and finding the one that a user means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from dmpc_koopman._common import suggestion
from dmpc_koopman._csv import unguarded

_UNIT = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")

Aliases = Mapping[str, Collection[str]]  # the other spellings of each name


def tidy(label: object) -> str:
    """A name without stray white space, invisible marks or a spreadsheet's apostrophes."""
    text = re.sub("[\ufeff\u200b\x00]", "", unicodedata.normalize("NFC", str(label)))
    while text != (bare := unguarded(text)):
        text = bare
    return " ".join(text.split())


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit. An index, as in ``T[1]``, is part of the name.

    >>> split_unit("Temp [ °C]")
    ('Temp', '°C')
    """
    match = _UNIT.fullmatch(label)
    if match is None or (unit := (match[2] or match[3] or "").strip()).isdigit():
        return label, ""
    return match[1], unit


def short_names(labels: Sequence[str]) -> list[str]:
    """Labels without units, where that keeps them apart. Exact repeats get #1, #2, ..."""
    short = [split_unit(label)[0] for label in labels]
    counts = Counter(short)
    names = [a if counts[a] == 1 else b for a, b in zip(short, labels, strict=True)]
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name}#{names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]


def meant(name: str, names: Collection[str], units: dict[str, str], aliases: Aliases) -> list[str]:
    """All of ``names`` that this one may stand for."""
    label = tidy(name)
    short, unit = split_unit(label)
    for same in (str, str.casefold):
        found = (
            [n for n in names if same(n) == same(label)]
            or [n for n in names if same(label) in map(same, aliases.get(n, ()))]
            or [
                n
                for n in names
                if (same(n) == same(short) and units.get(n, unit) == unit)
                or same(split_unit(n)[0]) == same(label)
            ]
        )
        if found:
            return found
    return [n for n in names if label in (split_unit(n.split("#")[0])[0], n.split("#")[0])]


def find(
    name: str, names: Collection[str], units: dict[str, str], aliases: Aliases, kind: str = "column"
) -> str:
    """Which of ``names`` is meant: with or without its unit, and in any case if that is clear."""
    found = meant(name, names, units, aliases)
    if len(found) == 1:
        return found[0]
    if found:
        choices = ", ".join(map(repr, found[:20])) + ", ..." * (len(found) > 20)
        raise ValueError(f"several {kind}s are called {name!r}; choose from {choices}")
    hint = suggestion(tidy(name), list(names)[:200])
    if names and all(re.fullmatch(r"column\d+", n) for n in names):
        hint += ", or name them with the option columns (the file has no header)"
    elif not (name + "".join(names)).isascii():
        hint += " (if the letters look wrong, set encoding)"
    raise ValueError(f"there is no {kind} {name!r}; {hint}")


def rejoined(wanted: Sequence[str], known: Collection[str]) -> list[str]:
    """Put together the names that were split at their own commas, as on a command line.

    >>> rejoined(["Curr", "A", "Valve"], ["Curr", "Curr, A", "Valve"])
    ['Curr, A', 'Valve']
    """
    whole = {tuple(map(str.strip, name.split(","))): name for name in known if "," in name}
    names, first = [], 0
    while first < len(wanted):
        runs = (tuple(wanted[first:end]) for end in range(len(wanted), first + 1, -1))
        run = next((r for r in runs if r in whole and not set(r) <= set(known)), ())
        names.append(whole[run] if run else wanted[first])
        first += len(run) or 1
    return names
