"""The economics as a list of terms, with one file for each kind.

A kind has a class of keys, which ``problem/signals.py`` adds to the signals' tables, and a
``Term``, which is listed here.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from dmpc_koopman.problem.terms.base import Level, Steps, Term
from dmpc_koopman.problem.terms.limits import HardLimits, SoftLimits
from dmpc_koopman.problem.terms.movement import Movement
from dmpc_koopman.problem.terms.peak import Peak
from dmpc_koopman.problem.terms.price import Price
from dmpc_koopman.problem.terms.total import GreatestTotal, LeastTotal
from dmpc_koopman.problem.terms.tracking import Tracking

KINDS: list[type[Term]] = [
    Price,
    Tracking,
    HardLimits,
    SoftLimits,
    Movement,
    Peak,
    LeastTotal,
    GreatestTotal,
]


def terms_of(signal: str, spec: Any) -> list[Term]:
    """The terms that a signal's table asks for."""
    return [term for kind in KINDS if (term := kind(signal, spec)).applies]


def quantities_of(terms: Iterable[Term]) -> dict[tuple[str, str], Level]:
    """By signal and key."""
    return {(t.signal, key): value for t in terms for key, value in t.quantities().items()}


def by_signal(quantities: Mapping[tuple[str, str], Any]) -> dict[str, dict[str, Any]]:
    """What each signal's terms are given."""
    given: dict[str, dict[str, Any]] = defaultdict(dict)
    for (signal, key), value in quantities.items():
        given[signal][key] = value
    return given


def charges(terms: Iterable[Term], steps: Mapping[str, Steps]) -> dict[str, float]:
    """What the signals in ``steps`` cost, by the titles of the ledger."""
    costs: dict[str, float] = defaultdict(float)
    for term in terms:
        for title, cost in term.charges(steps[term.signal]) if term.signal in steps else ():
            costs[title] += cost
    return dict(costs)
