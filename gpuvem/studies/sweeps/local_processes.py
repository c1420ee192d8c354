"""The executor that a sweep uses by default."""

import os
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import loky

from gpuvem.backend import get_backend, settings


class LocalProcesses(ThreadPoolExecutor):
    """A fresh process for each task: in a shared pool, one that is killed would take the others with it."""

    def __init__(self, workers: int, backend: str) -> None:
        super().__init__(workers)
        self._pools: set[Any] = set()
        self._environment = {"GPUVEM_THREADS": str(max(1, settings.threads() // workers))}
        if workers > 1:
            self._environment["GPUVEM_MEMORY_GB"] = str(get_backend(backend).free_bytes() / workers / 1e9)

    def submit(self, function: Any, /, *arguments: Any) -> Future:  # type: ignore[override]
        return super().submit(self._in_process, function, *arguments)

    def _in_process(self, function: Any, *arguments: Any) -> Any:
        pool = loky.ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),), env=self._environment)
        self._pools.add(pool)
        try:
            return pool.submit(function, *arguments).result()
        finally:
            self._pools.discard(pool)
            pool.shutdown()

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        if kind is not None:
            for pool in list(self._pools):
                pool.shutdown(wait=False, kill_workers=True)
        self.shutdown(cancel_futures=True)


def _end_with(parent: int) -> None:
    """A worker that outlived a killed sweep would keep its folder locked."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
