import pytest

from gpuvem.kernels import runner


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """As in a new process with an empty cache. Returns what forgets the loaded kernels again."""

    def forget():
        monkeypatch.setattr(runner, "_kernels", {})
        monkeypatch.setattr(runner, "_failed", set())
        runner._try_out.cache_clear()

    monkeypatch.setenv("GPUVEM_CACHE_DIR", str(tmp_path / "cache"))
    forget()
    yield forget
    runner._try_out.cache_clear()
