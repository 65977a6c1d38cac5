import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import zoo
from numba.core import caching
from threadpoolctl import threadpool_info, threadpool_limits

from rp_torch.kernels.runtime import kernel, one_blas_thread

needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork"
)


def draw(seed):
    return zoo.make("composite").sample(500, seed=seed)


def test_kernels_run_from_two_threads_at_once():
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(draw, [0, 1, 0, 1]))
    assert all(torch.equal(sample, draw(i % 2)) for i, sample in enumerate(together))


def test_blas_stays_on_one_thread_until_the_last_caller_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)  # out of order, as two threads may leave
            assert threads() == {1}
        assert threads() == before


def draw_as_array(seed):
    return draw(seed).numpy()


@needs_fork
def test_kernels_run_after_fork():
    expected = draw_as_array(0)  # starts the parent's threads, which the child will not have
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(draw_as_array, [0]).get(timeout=60), expected)


@needs_fork
def test_kernels_run_in_data_loader_workers():
    expected = draw(3)
    loader = torch.utils.data.DataLoader(
        [3],
        batch_size=None,
        collate_fn=draw,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert torch.equal(next(iter(loader)), expected)


def test_kernels_compile_when_no_cache_folder_is_writable(monkeypatch):
    attempts = []

    def refuse(locator):
        attempts.append(locator)
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert kernel(lambda x: x + 1)(1) == 2
    assert attempts
