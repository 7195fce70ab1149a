"""Imports that need an optional dependency."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ValueError(
            f"{str(error.name).partition('.')[0]} is not installed; in the folder of dmpc_koopman, "
            f'run pip install ".[{extra}]"'
        ) from None
