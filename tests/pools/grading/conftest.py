import pytest

from rocjax import Pool
from rocjax.pools import grade_pools


@pytest.fixture
def grade():
    """Grade one response, and return its answer and its label."""

    def grade(response, grader, reference=None, prompt="A question"):
        reference = reference or ("A" if grader == "choice" else "1")
        pool = Pool("q", prompt, reference=reference, responses=[response])
        (graded,) = grade_pools([pool], grader, decimal=".")
        return graded.answers[0], int(graded.labels[0])

    return grade
