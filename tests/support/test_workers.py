"""Work on several cores gives what one core gives, and never hangs."""

import logging
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import rocjax
from rocjax.pools import arithmetic_pools, grade_pools
from rocjax.pools.write import as_row
from rocjax.support import workers
from rocjax.support.workers import WorkerDied, limit_workers, parallel_map, worker_count


@pytest.fixture
def three(monkeypatch):
    """Start three workers at once, whatever this machine has."""
    monkeypatch.setattr("loky.cpu_count", lambda: 3)
    monkeypatch.setattr(workers, "_SERIAL_SECONDS", 0)
    for name in (workers.WORKERS_VARIABLE, *workers._GRANTS):
        monkeypatch.delenv(name, raising=False)


def test_the_least_grant_counts(three, monkeypatch):
    assert worker_count() == 3
    with limit_workers(8):
        assert worker_count() == 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    with limit_workers(None):
        assert worker_count() == 2 and os.environ["RAYON_NUM_THREADS"] == "2"
    with limit_workers(1):
        assert worker_count() == 1 and os.environ["RAYON_NUM_THREADS"] == "1"
    assert worker_count() == 2
    monkeypatch.setenv("ROCJAX_WORKERS", "0")
    with pytest.raises(rocjax.InputError, match="ROCJAX_WORKERS"):
        worker_count()


def test_results_errors_and_warnings_come_back_in_order(three, caplog):
    def work(number):
        time.sleep(0.05 * (number % 2))
        if number == 9:
            raise rocjax.InputError("row 9")
        logging.getLogger("rocjax.work").warning("at %d", number)
        return number, os.getpid()

    found = []
    with pytest.raises(rocjax.InputError, match="row 9"):
        found.extend(parallel_map(work, ((n,) for n in range(20))))
    assert [n for n, _ in found] == list(range(9)) and os.getpid() not in {pid for _, pid in found}
    assert caplog.messages == [f"at {n}" for n in range(9)]


def test_a_worker_that_dies_is_an_error_and_the_next_work_runs(three):
    with pytest.raises(WorkerDied, match="--workers"):
        list(parallel_map(lambda: os.kill(os.getpid(), signal.SIGKILL), [()] * 4))
    assert list(parallel_map(abs, [(-1,), (-2,)])) == [1, 2]


def test_workers_end_with_a_killed_parent():
    code = (
        "import loky, time; from rocjax.support import workers; loky.cpu_count = lambda: 2\n"
        "workers._SERIAL_SECONDS = 0\n"
        "for _ in workers.parallel_map(time.sleep, [(0,), (600,), (600,)]): print(flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        children = psutil.Process(parent.pid).children()
        parent.kill()
        parent.communicate(timeout=120)  # returns when no process holds the pipe
    assert len(children) >= 2


def test_grades_and_features_do_not_depend_on_the_workers(three, monkeypatch):
    from rocjax.verifiers.ngram.model import NgramVerifier

    pools = arithmetic_pools(12, 30)
    # Only the pool's last piece shows that the second response never finished thinking.
    texts = ["So it is 4.", "It is 4. But then", *["It is 5."] * 30, "hm</think>It is 4."]
    pools.append(rocjax.Pool("late", "2 + 2?", "4", texts))
    model = NgramVerifier(1024, hidden=0, heads=1)

    def results():
        features = [np.concatenate(own).tolist() for own in model.encode_pools(pools)]
        return list(map(as_row, grade_pools(pools))), features

    with limit_workers(1):
        expected = results()
    assert expected[0][-1]["labels"] == [1, 0, *[0] * 30, 1]
    monkeypatch.setattr("rocjax.pools.grading.graders._TASK_TEXT", 1000)
    monkeypatch.setattr("rocjax.verifiers.ngram.model._TASK_TEXT", 1000)
    assert results() == expected
