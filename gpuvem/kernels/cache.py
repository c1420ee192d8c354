"""Kernels on disk. Whatever goes wrong here costs a compilation, and nothing else."""

import functools
import hashlib
import os
import pickle
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import scipy

from gpuvem._errors import GpuvemError
from gpuvem._files import atomic

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path:
    given = os.environ.get("GPUVEM_CACHE_DIR", "").strip()
    return Path(given).expanduser() if given else platformdirs.user_cache_path("gpuvem")


def read(key: str) -> Any:
    """What `write` stored under `key`, or None if that is missing or damaged."""
    with suppress(OSError, RuntimeError):
        path = _path(key)
        content = path.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum == _checksum(path, payload):
            return pickle.loads(payload)
    return None


def write(key: str, entry: Any) -> None:
    """A file appears whole or not at all, so processes need no lock."""
    with suppress(OSError, RuntimeError, GpuvemError):
        path, payload = _path(key), pickle.dumps(entry)
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)  # others must not put code there
        path.parent.mkdir(exist_ok=True)
        with atomic(path) as file:
            file.write(_checksum(path, payload) + payload)


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the names too, so that a sound entry in the wrong place counts as damaged."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _path(key: str) -> Path:
    return folder() / f"kernels-{_code_digest()}" / hashlib.sha256(key.encode()).hexdigest()[:40]


@functools.cache
def _code_digest() -> str:
    """Of all that a trace depends on: the package's source, and the libraries that compute its tables."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    sources = sorted(_PACKAGE.rglob("*.py"))
    # After an upgrade under a running process, the files would label the old code's kernels as the new code's.
    if not sources or any(source.stat().st_ctime > _IMPORTED_AT for source in sources):
        raise RuntimeError("the source on disk may not be the one that runs")
    for source in sources:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
