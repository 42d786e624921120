"""Runs batches side by side. Their operations are too small for threads to share each one."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from torchdfe.ops.backend import backend_for, use_backend

Output = TypeVar("Output")

# More would mostly wait for the interpreter, and each holds a batch in memory.
_MOST = 4


def in_order(calls: Iterable[Callable[[], Output]]) -> Iterator[Output]:
    """Yield the results, with one call under way on each of PyTorch's threads."""
    threads = torch.get_num_threads()
    workers = min(threads, _MOST)
    if workers == 1:
        yield from (call() for call in calls)
        return
    backend = backend_for(torch.device("cpu"))

    def work(call: Callable[[], Output]) -> Output:
        with use_backend(backend):  # the choice is a thread's own
            return call()

    begun: collections.deque[Future[Output]] = collections.deque()
    pool = ThreadPoolExecutor(
        workers, "torchdfe-batch", torch.set_num_threads, (threads // workers,)
    )
    try:
        for call in calls:
            begun.append(pool.submit(work, call))
            if len(begun) > workers:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # a worker's number would hold for all later threads
