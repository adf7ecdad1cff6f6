import pytest

from rocjax import Pool
from rocjax.selection.answers import find_answers, with_answers


@pytest.mark.parametrize(
    "answers",
    [
        [7, 7.0, "7", "7.0", " 7 ", "+7", "7.", "$7$", r"\boxed{7}"],
        ["0.5", "1/2", ".50", r"\frac{1}{2}", r"\dfrac12", "5e-1"],
        ["1,000", "1000", r"1{,}000", "1e3"],
        [r"\frac{\sqrt{2}}{2}", r"\dfrac{ \sqrt{2} }{2}"],
        ["B", "(B)", "B."],
    ],
)
def test_equal_stored_answers_vote_together(answers):
    assert find_answers([Pool("q", answers=answers)]).numbers[0].tolist() == [1] * len(answers)


def test_unequal_stored_answers_vote_apart():
    answers = ["7", "-7", "'7'", "[7]", "7 m", "7,0", "0.33", "1/3", "a b", "ab", "R", "r"]
    answers += ["12345678901234567890", "12345678901234567891"]
    assert find_answers([Pool("q", answers=answers)]).numbers[0].max() == len(answers)


def test_answers_for_a_vote_are_read_as_the_grader_reads_them():
    cut = Pool("q", responses=["Take 12", "Take 12"], extra={"cut_off": [True, False]})
    assert with_answers([cut], "number")[0].answers == [None, "12"]
    several = Pool("q", reference="AC", responses=["Answer: C, A"])
    assert with_answers([several], "choice")[0].answers == ["AC"]
