import os
from functools import partial

import pytest

from dmpc_koopman._parallel import run_all


def test_tasks_run_in_other_processes_and_keep_their_order():
    pid, *powers = run_all([os.getpid, *(partial(pow, 2, k) for k in range(4))], workers=2)
    assert pid != os.getpid()
    assert powers == [1, 2, 4, 8]


@pytest.mark.slow
def test_tasks_run_on_a_dask_cluster_given_its_address():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
    ) as cluster:
        workers = {worker.pid for worker in cluster.workers.values()}
        assert set(run_all([os.getpid] * 2, cluster.scheduler_address)) == workers
