"""Prints the floors in setup.cfg as exact versions, which `make floors` gives to pip."""

import re
from configparser import ConfigParser
from pathlib import Path

DEVELOPMENT = ("docs", "test", "bench")  # extras that no user's project installs


def pinned(requirement):
    """The requirement at its floor, and without extras, which pip refuses in a constraint.

    >>> pinned("dask[distributed]>=2024.12.0,<2030")
    'dask==2024.12.0'
    """
    if not (found := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)):
        raise ValueError(f"setup.cfg: {requirement!r} has no floor; write it as name>=version")
    return f"{found[1]}=={found[2]}"


def floors():
    setup = ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    extras = setup["options.extras_require"]
    lists = [setup["options"]["install_requires"]]
    lists += [extras[name] for name in extras if name not in DEVELOPMENT]
    return sorted({pinned(line) for text in lists for line in text.splitlines() if line})


if __name__ == "__main__":
    print(*floors(), sep="\n")
