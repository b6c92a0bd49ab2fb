"""Many independent jobs, on this machine's cores or on a Dask cluster."""

import re
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from sdrsic.errors import InputError, SdrsicError

Item = TypeVar("Item")
Value = TypeVar("Value")

_CONNECT_TIMEOUT_S = 10
_TASKS_A_THREAD = 4


def run_jobs(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Generator[Value, None, None]:
    """Yield `function(item)` for each item, in order, as the results come in.

    `jobs` counts worker processes, and -1 means one a core. With the address of a Dask
    `scheduler`, its workers are used instead. Results depend on neither, if each item carries its
    own seed. An exception in one job ends the run, so return the errors that should not.
    """
    if jobs == 0 or jobs < -1:
        raise InputError(f"--jobs is {jobs}; give a number of processes, or -1 for one a core.")
    todo = list(items)
    if scheduler is not None:
        # Dask's client takes 20 s to give up on a malformed address, and ends in a traceback.
        address = re.fullmatch(r"((tcp|tls|wss?)://)?[^\s/]+:(?P<port>[0-9]{1,5})", scheduler)
        if not address or int(address["port"]) > 65535:
            raise InputError(f"{scheduler!r} is no address; write it like tcp://HOST:8786.")
        return _on_cluster(function, todo, scheduler)
    if jobs == 1 or len(todo) < 2:
        return (_one_thread(function, item) for item in todo)
    return _on_cores(function, todo, jobs)


def _one_thread(function: Callable[[Any], Value], item: Any) -> Value:
    """BLAS rounds differently with each number of threads, so every job gets just one."""
    import numpy  # noqa: F401  The limit reaches only libraries that are already loaded.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return function(item)


def _on_cores(
    function: Callable[[Item], Value], items: list[Item], jobs: int
) -> Generator[Value, None, None]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, cpu_count, delayed, parallel_config

    workers = min(cpu_count() if jobs == -1 else jobs, len(items))
    with parallel_config(backend="loky", inner_max_num_threads=1):
        pool = Parallel(n_jobs=workers, return_as="generator")
    try:
        yield from pool(delayed(_one_thread)(function, item) for item in items)
    except BrokenExecutor:
        raise SdrsicError(
            "a worker process died, most likely for lack of memory; try fewer --jobs."
        ) from None


def _on_cluster(
    function: Callable[[Item], Value], items: list[Item], scheduler: str
) -> Generator[Value, None, None]:
    try:
        from distributed import Client
    except ImportError:
        raise SdrsicError(
            "--scheduler needs Dask; in sdrsic's folder: pip install '.[dask]'"
        ) from None
    from joblib import Parallel, delayed, parallel_config

    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise SdrsicError(
            f"no Dask scheduler answers at {scheduler}; check the address, and that it runs."
        ) from None
    with client:
        threads = sum(client.nthreads().values())
        if not threads:
            raise SdrsicError(f"the scheduler at {scheduler} has no workers; run `dask worker`.")
        # joblib's Dask back end cannot stream results, so they come back a batch at a time.
        batch = _TASKS_A_THREAD * threads
        for start in range(0, len(items), batch):
            with client.as_current(), parallel_config(backend="dask", client=client):
                tasks = (delayed(_one_thread)(function, i) for i in items[start : start + batch])
                values = Parallel(n_jobs=-1)(tasks)
            yield from values
