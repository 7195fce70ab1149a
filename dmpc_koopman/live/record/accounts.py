"""Keeping the periods' peaks and totals through a restart, however long it takes."""

import json
import warnings
from pathlib import Path

from dmpc_koopman._common import replacing
from dmpc_koopman.control.economics.accounts import Accounts
from dmpc_koopman.live.study import LiveStudy


def save_accounts(source: LiveStudy, accounts: Accounts) -> str:
    """Returns what went wrong."""
    state = accounts.get_state()
    if state["open"] is None:
        return ""
    state["open"] += source.origin.timestamp()
    try:
        with replacing(_file(source)) as scratch:
            scratch.write_text(json.dumps(state), encoding="utf-8")
    except OSError as error:
        return f"the peaks and totals so far cannot be saved: {error.strerror or error}"
    return ""


def restore_accounts(source: LiveStudy, accounts: Accounts, resumed: bool) -> str:
    """Returns what went wrong. The steps since the last run count only if it is ``resumed``."""
    try:
        state = json.loads(_file(source).read_text(encoding="utf-8"))
        began = state["open"] - source.origin.timestamp()
        with warnings.catch_warnings(record=True, action="always") as caught:
            accounts.set_state(state | {"open": began if resumed else None})
    except FileNotFoundError:
        return ""
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return f"{_file(source)} cannot be read, so the peaks and totals start from zero"
    return "; ".join(str(warning.message) for warning in caught)


def _file(source: LiveStudy) -> Path:
    return source.home / "accounts.json"
