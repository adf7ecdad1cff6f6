import pytest

from rocjax.evaluation import SweepResult
from rocjax.training.sweeps.job import Job


@pytest.fixture
def trained(monkeypatch):
    """The jobs that are trained. No report is drawn."""
    jobs, execute = [], Job.execute
    monkeypatch.setattr(Job, "execute", lambda job, **k: jobs.append(job) or execute(job, **k))
    monkeypatch.setattr(SweepResult, "save", lambda *_: None)
    return jobs
