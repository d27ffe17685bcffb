"""Run independent jobs here, or on the analyst's executor, with the same results."""

from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hcm_pymc.errors import EstimationError, SpecificationError

T = TypeVar("T")


def check_executor(executor: Any) -> None:
    """Refuse what cannot take jobs."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise SpecificationError(
            f"executor= is a {type(executor).__name__}. It takes a concurrent.futures executor, "
            "such as ProcessPoolExecutor(4), or a dask.distributed.Client."
        )


def _limited(function: Callable[[Any], T], job: Any) -> T:
    with threadpool_limits(1, "blas"):
        return function(job)


def run_all(
    function: Callable[[Any], T],
    jobs: Iterable[Any],
    executor: Any,
    title: str | None = None,
    keeps_finished: bool = False,
) -> list[T]:
    """Give the result of each job, in order. A `title` shows a progress bar.

    A job has its own seed, so it does not matter where it runs, or that Dask runs it again when a
    worker is lost. With `keeps_finished`, an interrupt returns what the executor has finished.
    """
    check_executor(executor)
    jobs, limited = list(jobs), partial(_limited, function)
    bar = partial(tqdm, desc=title, disable=title is None)
    if executor is None:
        return [limited(job) for job in bar(jobs)]
    # Dask would otherwise hash each job, and take equal ones for one.
    options, futures = {"pure": False} if hasattr(executor, "scatter") else {}, []
    try:
        with threadpool_limits(1, "blas"):  # so that threads which end in any order restore it
            futures = [executor.submit(limited, job, **options) for job in jobs]
            return [future.result() for future in bar(futures)]
    except KeyboardInterrupt:
        if not keeps_finished:
            raise
        return [future.result() for future in futures if future.done()]
    except BrokenExecutor as error:
        raise EstimationError(
            "A worker of executor= died, most often for lack of memory. Make a new executor with "
            "fewer workers, or use a Dask client, which runs lost jobs again."
        ) from error
    finally:
        for future in futures:
            future.cancel()
