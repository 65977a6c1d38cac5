import os
import signal
import sys
import time

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from rp_torch.background import allowing_forks, in_background
from rp_torch.checks import warn
from rp_torch.errors import ResultWarning

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def _four_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


def test_only_a_command_forks():
    with in_background(os.getpid) as result:
        assert result() == os.getpid()
    with allowing_forks(), in_background(os.getpid) as result:
        assert result() != os.getpid()


def test_torch_and_warnings_work_in_the_other_process():
    def work():
        warn("A doubt.", "l2")
        return os.getpid(), float(torch.ones(2**18).exp().log().sum())

    torch.ones(2**18).exp()  # starts the threads that a fork loses
    with allowing_forks(), in_background(work) as result, pytest.warns(ResultWarning) as caught:
        process, total = result()
    assert process != os.getpid()
    assert total == pytest.approx(2**18)
    assert [(str(w.message), w.message.arguments) for w in caught] == [("A doubt.", ("l2",))]


@pytest.mark.parametrize(
    "mishap", [lambda: 1 / 0, lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: lambda: 0]
)
def test_work_that_fails_there_is_done_here(mishap):
    here = os.getpid()
    with (
        allowing_forks(),
        in_background(lambda: "here" if os.getpid() == here else mishap()) as result,
    ):
        assert result() == "here"


def test_an_interrupt_ends_the_other_process():
    reader, writer = os.pipe()

    def work():
        os.write(writer, str(os.getpid()).encode())
        time.sleep(60)

    def interrupted():
        with allowing_forks(), in_background(work):
            raise KeyboardInterrupt(int(os.read(reader, 20)))

    with pytest.raises(KeyboardInterrupt) as stop:
        interrupted()
    with pytest.raises(ProcessLookupError):
        os.kill(stop.value.args[0], 0)
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, [])
    os.close(reader)
    os.close(writer)


def test_blas_has_one_thread_there_whatever_limit_the_job_holds():
    def work():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), allowing_forks(), in_background(work) as result:
        assert result() == {1}
