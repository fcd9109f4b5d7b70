"""Runs independent cases through joblib: on local processes, or on a Dask cluster."""

import io
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

from dsse_lib.errors import InputError

# `dsse run` sets these for each notebook, so that notebooks need no parameter for them.
JOBS_VARIABLE = "DSSE_JOBS"
SCHEDULER_VARIABLE = "DSSE_SCHEDULER"

# Parallel work comes from processes. More threads would crowd them, and change the rounding.
ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "BLIS")
} | {"VECLIB_MAXIMUM_THREADS": "1"}

_CONNECT_TIMEOUT_S = 10
_CACHED = type(lru_cache(print))
_Case = TypeVar("_Case")
_Result = TypeVar("_Result")


def sweep(
    function: Callable[[_Case], _Result],
    cases: Iterable[_Case],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> list[_Result]:
    """Compute `[function(case) for case in cases]` in parallel.

    Each case runs on one BLAS thread, so the results do not depend on the number of workers as long
    as `function` takes its random seed from its case.

    Args:
        function: What to compute for one case. It may be defined in a notebook.
        cases: The arguments, one for each call.
        jobs: The number of local processes. By default `DSSE_JOBS`, or one for each core.
        scheduler: The address of a Dask scheduler to use in their place. By default
            `DSSE_SCHEDULER`.

    Returns:
        The results, in the order of the cases.
    """
    return list(sweep_lazily(function, cases, jobs=jobs, scheduler=scheduler))


def sweep_lazily(
    function: Callable[[_Case], _Result],
    cases: Iterable[_Case],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[_Result]:
    """Yield the results of `sweep` in order, each as soon as it is ready."""
    from joblib import Parallel, delayed, parallel_config

    cases, scheduler = list(cases), scheduler or os.environ.get(SCHEDULER_VARIABLE)
    if not cases or (not scheduler and local_jobs(jobs) == 1):
        yield from (_on_one_thread(function, case) for case in cases)
        return
    # A case travels inside its function: joblib would scatter a large argument to one Dask
    # worker, and it would be lost with that worker.
    tasks = [delayed(partial(_run_packed, _packed((function, case))))() for case in cases]
    if scheduler:
        with cluster_client(scheduler) as client:
            with parallel_config("dask", client=client) as config:
                # Told of a single worker, joblib would compute in this process instead. Handed
                # every case at once, the scheduler also uses workers that join later.
                config["backend"].effective_n_jobs = lambda n_jobs: len(tasks) + 1
                pool = Parallel(n_jobs=-1, batch_size=1, return_as="generator")
            yield from map(pickle.loads, pool(tasks))
    else:
        with parallel_config("loky", inner_max_num_threads=1):
            pool = Parallel(n_jobs=min(local_jobs(jobs), max(len(tasks), 2)), return_as="generator")
        yield from map(pickle.loads, pool(tasks))


def local_jobs(jobs: int | None = None) -> int:
    """Return how many processes to use: `jobs`, or DSSE_JOBS, or the cores we may run on."""
    from joblib import cpu_count

    asked = str(jobs if jobs is not None else os.environ.get(JOBS_VARIABLE) or cpu_count())
    if not asked.isdecimal() or int(asked) < 1:
        raise InputError(f"Cannot run {asked!r} jobs. Set --jobs or {JOBS_VARIABLE} to 1 or more.")
    return int(asked)


@contextmanager
def cluster_client(scheduler: str) -> Iterator[Any]:
    """Connect to a Dask scheduler that has at least one worker, or say why that is impossible."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'dsse-compendium[cluster]'"
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Start one with `dask scheduler`, or leave out --scheduler to use local processes."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {scheduler} has no workers. "
                f"Start some with `dask worker {scheduler} --nthreads 1`."
            ) from None
        yield client


def _packed(thing: object) -> bytes:
    """Pickle by value whatever a notebook has defined, behind a cache or not."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            # Left alone, these would be sought by name in the worker, or hold a lock.
            if isinstance(obj, _CACHED) and not _is_importable(obj):
                return _cached, (obj.__wrapped__, obj.cache_parameters())
            if isinstance(obj, cached_property):
                return cached_property, (obj.func,), {"attrname": obj.attrname}
            return super().reducer_override(obj)

    with io.BytesIO() as file:
        Pickler(file).dump(thing)
        return file.getvalue()


def _is_importable(function: Any) -> bool:
    return function.__module__ != "__main__" and "<" not in getattr(function, "__qualname__", "<")


def _cached(function: Callable, parameters: dict[str, Any]) -> Callable:
    return lru_cache(**parameters)(function)


def _run_packed(task: bytes) -> bytes:
    return _packed(_on_one_thread(*pickle.loads(task)))


def _on_one_thread(function: Callable[[_Case], _Result], case: _Case) -> _Result:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return function(case)
