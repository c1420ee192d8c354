"""The assembler against a dense sum."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem.backend import get_backend, host, host_product
from gpuvem.linalg.assembly import Assembler


@pytest.mark.parametrize("kernel", [host_product.csr_matmat, None])
@pytest.mark.parametrize("seed", range(6))
def test_parts_of_any_size_with_repeated_and_left_out_unknowns(seed, kernel, monkeypatch):
    monkeypatch.setattr(host_product, "csr_matmat", kernel)
    monkeypatch.setattr(host, "_BLOCK_ENTRIES", 100)
    monkeypatch.setenv("GPUVEM_THREADS", str(1 + seed % 3))
    monkeypatch.setenv("GPUVEM_CHUNK_MB", "0.05")
    backend, random, size = get_backend("auto"), np.random.default_rng(seed), (3, 40)[seed % 2]
    unknowns = [random.integers(0, size + 1, (30, width)) for width in (1, 7, 3, 7)]
    matrices = [random.normal(size=(count, *2 * own.shape[1:])) for count, own in zip((30, 1, 30, 30), unknowns)]

    assembler, expected = Assembler(backend, size, list(map(backend.asarray, unknowns))), np.zeros((size + 1,) * 2)
    for part in random.permutation(4).tolist():
        assembler.put(part, backend.asarray(matrices[part]))
        np.add.at(expected, (unknowns[part][:, :, None], unknowns[part][:, None, :]), matrices[part])
    matrix = assembler.matrix()
    np.testing.assert_allclose(gv.to_numpy(matrix.toarray()), expected[:-1, :-1], atol=1e-12)
    assert matrix.nnz == np.count_nonzero(expected[:-1, :-1])


@pytest.mark.host
def test_a_private_kernel_that_cannot_overwrite_its_input_is_not_used(monkeypatch):
    original = host_product.csr_matmat

    def clearing_first(*arguments):
        arguments[-1][:] = 0
        original(*arguments)

    def solution():
        return gv.solve(gv.meshes.square(24), gv.Problem(1.0), solver="multigrid").dofs

    expected = solution()
    for kernel in (clearing_first, lambda: None):
        monkeypatch.setattr(host_product, "csr_matmat", kernel)
        np.testing.assert_allclose(solution(), expected, atol=1e-12)
    monkeypatch.undo()
    assert host_product._works(original)
