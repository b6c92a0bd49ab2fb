import operator
import os
import socket

import numpy as np
import pytest

from sdrsic.errors import InputError, SdrsicError
from sdrsic.system import parallel
from sdrsic.system.parallel import run_jobs

# Workers cannot import a test module, so the jobs are functions that they already know.
MATRICES = [np.random.default_rng(seed).normal(size=(40, 40)) for seed in range(9)]


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    with LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        scheduler_port=0,
        dashboard_address=None,
        processes=False,
        n_workers=2,
        threads_per_worker=1,
    ) as local:
        for node in (local.scheduler, *local.workers.values()):
            assert node.address.startswith("tcp://127.0.0.1:")
            assert node.http_server.address == "127.0.0.1"
        yield local


def test_results_keep_their_order_and_bits_on_any_number_of_processes():
    expected = [np.linalg.det(matrix) for matrix in MATRICES]
    assert list(run_jobs(np.linalg.det, MATRICES)) == expected
    assert list(run_jobs(np.linalg.det, MATRICES, jobs=2)) == expected
    assert os.getpid() not in run_jobs(operator.call, [os.getpid] * 2, jobs=2)


def test_an_error_in_a_job_reaches_the_caller():
    with pytest.raises(ValueError, match="invalid literal"):
        list(run_jobs(int, ["1", "x"], jobs=2))


def test_a_worker_that_dies_is_explained():
    with pytest.raises(SdrsicError, match="fewer --jobs"):
        list(run_jobs(os._exit, [1, 1], jobs=2))


@pytest.mark.parametrize("jobs", [0, -2])
def test_a_senseless_number_of_jobs_is_refused_before_any_work(jobs):
    with pytest.raises(InputError, match="--jobs"):
        run_jobs(abs, [1], jobs=jobs)


def test_a_dask_cluster_does_the_work_and_gives_the_same_results(cluster):
    results = run_jobs(np.linalg.det, MATRICES, scheduler=cluster.scheduler_address)
    assert list(results) == [np.linalg.det(matrix) for matrix in MATRICES]
    assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0


def test_reproduce_writes_the_same_numbers_on_a_cluster(cluster, cli, tmp_path):
    common = ("reproduce", "--only", "conditioning", "--trials", 2, "-o")
    assert cli(*common, tmp_path / "here", "--jobs", 1).status == 0
    assert cli(*common, tmp_path / "there", "--scheduler", cluster.scheduler_address).status == 0
    here, there = (tmp_path / folder / "condition_number.csv" for folder in ("here", "there"))
    assert here.read_text() == there.read_text()


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(SdrsicError, match="no Dask scheduler answers"):
            list(run_jobs(abs, [1], scheduler=address))


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:99999"])
def test_a_malformed_address_is_refused_at_once(address):
    with pytest.raises(InputError, match="tcp://HOST:8786"):
        run_jobs(abs, [1], scheduler=address)
