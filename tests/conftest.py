import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    threadpool_limits(1)


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings; tests that ask for it are skipped without it."""
    folder = os.environ.get("RP_TORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public recordings: set RP_TORCH_DATA to their folder")
    return Path(folder)


@pytest.fixture
def on_threads():
    """Calls a function on one thread and on three, and returns both results."""
    before = torch.get_num_threads()

    def run(function):
        results = []
        for n_threads in (1, 3):
            torch.set_num_threads(n_threads)
            results.append(function())
        return results

    yield run
    torch.set_num_threads(before)
