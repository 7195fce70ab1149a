"""do-mpc, imported without its warnings about optional features that are not used here."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import do_mpc

__all__ = ["do_mpc", "quietly"]


@contextmanager
def quietly() -> Iterator[None]:
    """For do-mpc's set-up, whose own NumPy calls draw a notice from CasADi."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")
        yield
