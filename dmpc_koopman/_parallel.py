"""Independent tasks on local cores or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
Workers = int | str | None  # a number of processes, a Dask scheduler's address, or every core


def run_all(tasks: Sequence[Callable[[], T]], workers: Workers) -> Iterator[T]:
    """The tasks' results, in their order."""
    from joblib import Parallel, cpu_count, delayed

    # joblib takes a worker's import of torch for a leak, replaces the worker, and says so.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    calls = [delayed(task)() for task in tasks]
    if isinstance(workers, str):
        with _cluster(workers):
            results = Parallel(n_jobs=-1)(calls)
        yield from results
    elif workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, or a Dask address, not {workers}")
    elif calls:
        count = min(workers or cpu_count(), len(calls))
        yield from Parallel(n_jobs=count, batch_size=1, return_as="generator")(calls)


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    from joblib import parallel_config

    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError('a cluster needs Dask; run pip install "dask[distributed]"') from error
    with Client(address, timeout=10), parallel_config(backend="dask"):
        yield
