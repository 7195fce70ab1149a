"""The ``--known`` option, as the tables that ``identify`` takes."""

import re
from collections.abc import Sequence
from typing import Any

from dmpc_koopman.cli import shared


def known_tables(
    facts: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """Names may hold dots, so the log's own names are tried first.

    >>> known_tables(["TI.1.gain.FC.2=positive"], ["FC.2"], ["TI.1"])
    {'TI.1': {'gain': {'FC.2': 'positive'}}}
    """
    tables: dict[str, dict[str, Any]] = {}
    for text in facts:
        output, fact, name, value = _parts(text, inputs, outputs)
        table = tables.setdefault(output, {})
        if fact in ("gain", "dead_time") and name:
            table.setdefault(fact, {})[name] = shared.toml_value(value)
        elif name or fact in ("gain", "dead_time"):
            raise _misshapen(text)
        elif fact == "no_effect":
            table.setdefault(fact, []).extend(_inputs(value, inputs))
        else:
            table[fact] = shared.toml_value(value)
    return tables


def _parts(text: str, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[str, ...]:
    facts = "integrating|nonnegative|no_effect|gain|dead_time"
    own, name = _any_of(outputs), f"{_any_of(inputs)}|.+?"
    for output, fact in ((own, facts), (".+?", facts), (own, r"\w+")):  # the last two are mistakes
        if match := re.fullmatch(rf"({output})\.({fact})(?:\.({name}))?\s*=\s*(.*)", text.strip()):
            return match.groups("")
    raise _misshapen(text)


def _any_of(names: Sequence[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))


def _inputs(text: str, inputs: Sequence[str]) -> list[Any]:
    if text in inputs:
        return [text]
    value = shared.toml_value(text)
    if isinstance(value, list):
        return value
    return shared.names([value if isinstance(value, str) else text])


def _misshapen(text: str) -> ValueError:
    return ValueError(
        f"--known {text!r} should have the form OUTPUT.FACT=VALUE for integrating, nonnegative "
        "and no_effect, or OUTPUT.FACT.INPUT=VALUE for gain and dead_time"
    )
