import numpy as np
import pytest

from rocjax import InputError, Pool, load_pools, save_pools
from rocjax.pools import grade_pools


def test_unreadable_answers_are_wrong_and_counted(caplog):
    pool = Pool("q", reference="Half.\n#### 0.5", responses=["1/2", "#### 0.50", "2", "Who knows"])
    (graded,) = grade_pools([pool])
    assert graded.labels.tolist() == [1, 1, 0, 0]
    assert graded.answers == ["0.5", "0.5", "2", None]
    assert "1 had no readable answer" in caplog.text


def test_math_verify_grades_what_the_number_grader_refuses():
    responses = [r"$\boxed{\sqrt{12}}$", r"$\boxed{2}$", "No idea"]
    pools = [Pool("q", reference=r"2\sqrt{3}", responses=responses)]
    assert grade_pools(pools, "math")[0].labels.tolist() == [1, 0, 0]
    with pytest.raises(InputError, match="cannot read the reference"):
        grade_pools(pools, "number")


def test_responses_cut_off_while_thinking_are_counted(cli, tmp_path):
    responses = ["<think>So 4", "<think>So 4", "<think>Hm.</think>4", "<think>4</think>No idea"]
    save_pools([Pool("q", reference="4", responses=responses)], tmp_path / "in.jsonl")
    status, printed = cli(
        "convert", tmp_path / "in.jsonl", "--grade", "number", "--out", tmp_path / "out.jsonl"
    )
    assert status == 0 and "3 had no readable answer" in printed
    assert "2 responses were cut off while thinking" in printed


def test_a_pool_shows_that_its_template_opened_the_reasoning(caplog):
    responses = ["Hm.</think>4", "The answer is 4. Let me check the", "I see. The answer is 4"]
    (graded,) = grade_pools([Pool("q", reference="4", responses=responses)])
    assert graded.answers == ["4", None, "4"]
    assert "1 response was cut off" in caplog.text and "1 of the responses close" in caplog.text
    (plain,) = grade_pools([Pool("q", reference="4", responses=responses[1:])])
    assert plain.answers == ["4", "4"]
    recorded = Pool("q", reference="4", responses=responses, extra={"cut_off": [0, 0, 1]})
    assert grade_pools([recorded])[0].answers == ["4", "4", None]


def test_joined_responses_with_no_record_of_a_cut_off_are_graded_as_on_their_own(caplog):
    query = {"id": "q", "prompt": "2 + 2?", "reference": "4"}
    recorded = query | {"responses": ["Hm.</think>4", "So it is 4"], "cut_off": [False, True]}
    responses = ["The answer is 4. Let me check the", "I see. The answer is 4"]
    (graded,) = load_pools([[recorded], [query | {"responses": responses}]], grade="number")
    assert graded.labels.tolist() == [1, 0, 0, 1]
    assert "1 of the responses close" in caplog.text


@pytest.mark.parametrize("grader", ["number", "math"])
def test_a_reference_may_count_in_the_millions_of_its_question(grade, grader):
    response, prompt = "The answer is $4 million.", "What is left of $32 million?"
    assert grade(response, grader, "4", prompt) == ("4000000", 1)
    assert grade(response, grader, "4000000", prompt) == ("4000000", 1)
    assert grade(response, grader, "4", "What is left of $32?") == ("4000000", 0)


@pytest.mark.parametrize("grader", ["number", "math"])
@pytest.mark.parametrize(
    ("words", "value"),
    [
        ("2 hundred thousand", "200000"),
        ("2 1/2 million", "2500000"),
        ("2 and a half million", "2500000"),
        ("$5 million 200 thousand", "5200000"),
        ("2 hundred 5 thousand", "205000"),
        ("1.5 million", "1500000"),
    ],
)
def test_scale_words_combine(grade, grader, words, value):
    assert grade(f"The answer is {words}.", grader, value) == (value, 1)


@pytest.mark.parametrize(
    ("prompt", "reference", "right", "wrong"),
    [
        (
            "When does it leave?",
            "6:40",
            ["6:40", "06:40", r"\text{6:40}"],
            ["3:20", "0.15", "9:60"],
        ),
        ("How long is the film?", "1:30:00", ["1:30:00"], ["2:60:00", "1:15:00"]),
        ("What is the ratio?", "2:15", ["4:30", r"\frac{2}{15}"], ["15:2"]),
        (
            "Which place?",
            "22",
            [r"22^{\text{nd}}", "22^{nd}", r"22^\mathrm{nd}", "22nd"],
            ["21^{st}"],
        ),
        ("Which row?", r"3^{\text{rd}}", ["3", "3rd"], [r"4^{\text{th}}"]),
        (
            "Which share?",
            r"\frac16",
            [r"0.1\overline{6}", r".1\bar6", r"0.1\dot{6}"],
            [r"0.\overline{16}"],
        ),
        ("Divide.", r"-2.\overline{09}", [r"-\frac{23}{11}"], [r"2.\overline{09}", "-2.09"]),
        ("Divide.", "1/7", [r"0.\dot{1}4285\dot{7}"], [r"0.\overline{14}"]),
        ("What is the gap?", "B - b", ["-b + B"], ["b - B", "0"]),
        ("Multiply.", r"5,\! 010,\! 200", ["5010200", "5,010,200"], ["200, 10, 5"]),
        ("Find x and y.", "x=3, y=8", ["y=8, x=3", "(3, 8)"], ["(8,3)", "x=8, y=3"]),
        ("Solve (x-2)(x-6) < 0.", "(2, 6)", ["2<x<6"], [r"\{2,6\}", "[2,6]"]),
        ("Solve.", r"(-\infty,0)\cup(4,\infty)", [r"x<0 \text{ or } x>4"], ["x>4"]),
        ("Solve 3x < 6.", r"(-\infty, 2)", [r"\{x \mid x<2\}"], [r"x \le 2"]),
        ("Add. (A) 8 (B) 9", "9", [r"\textbf{(B) } 9", "9"], [r"\textbf{(A) } 8"]),
        ("Write 5 in base two.", "101_2", ["101", "101_{2}"], ["110_2"]),
        (
            "Scale the vector.",
            r"\begin{pmatrix}1/4\\2\end{pmatrix}",
            [r"\begin{bmatrix}\dfrac14 \\[4pt] 2\end{bmatrix}"],
            [r"\begin{pmatrix}2\\0.25\end{pmatrix}"],
        ),
    ],
)
def test_boxed_answers_that_look_alike_are_told_apart(prompt, reference, right, wrong):
    responses = [rf"Thus $\boxed{{{answer}}}$." for answer in right + wrong]
    (graded,) = grade_pools([Pool("q", prompt, reference, responses)], "math")
    assert graded.labels.tolist() == [1] * len(right) + [0] * len(wrong)


@pytest.mark.parametrize(
    ("grader", "reference", "right", "wrong"),
    [
        ("number", "5", [r"\boxed{5^{\text{th}}}", "উত্তর হল ৫।", "Jibu ni 5."], ["Jibu ni 6."]),
        ("number", "2/3", [r"The answer is $0.\overline{6}$."], [r"\boxed{0.\overline{3}}"]),
        (
            "choice",
            "C",
            ["故选C。", "정답은 C입니다."],
            ["Answer: C D", "Answer: (C)(D)", "答案是C和D"],
        ),
        ("choice", "BD", ["Answer: B, D"], ["Answer: B"]),
    ],
)
def test_stated_answers_that_look_alike_are_told_apart(grader, reference, right, wrong):
    (graded,) = grade_pools([Pool("q", "Which?", reference, right + wrong)], grader)
    assert graded.labels.tolist() == [1] * len(right) + [0] * len(wrong)


def test_a_response_that_repeats_its_prompt_is_not_graded_by_the_examples(grade):
    prompt = "Q: What is 1 + 1?\nA: The answer is 2.\n\nQ: What is 3 + 4?\nA:"
    assert grade(f"{prompt} The answer is 7.", "number", "7", prompt) == ("7", 1)


@pytest.mark.parametrize(
    ("name", "grader", "step", "agreement"),
    [
        ("gsm8k-val", "number", 5, 0.99),
        ("zeroeval-gsm8k", "number", 20, 0.993),
        ("zeroeval-math5", "math", 40, 0.98),
    ],
)
def test_grades_agree_with_public_labels(shared, name, grader, step, agreement):
    pools = load_pools(shared / f"data/{name}.jsonl.gz")[::step]
    pairs = zip(pools, grade_pools(pools, grader), strict=True)
    assert np.concatenate([old.labels == new.labels for old, new in pairs]).mean() > agreement


@pytest.mark.parametrize("grader", ["number", "math"])
@pytest.mark.parametrize(
    ("response", "answer"),
    [
        ("Answer: - 8", "-8"),
        ("The answer is minus eight.", "-8"),
        ("The answer is 72 (8 × 9).", "72"),
        ("The answer is 2.500.000", "2500000"),
        ("The answer is 2_500_000", "2500000"),
        ("The answer is 2.500", "2.5"),
        ("The answer is $3, 750, 000.", "3750000"),
        ("The answer is 16,80,000.", "1680000"),
        ("The answer is 2.\nQustion:\nAl has 8 pens. How many are red?\nThe answer is 3.", "2"),
    ],
)
def test_both_graders_read_a_number_alike(grade, grader, response, answer):
    assert grade(response, grader)[0] == answer


@pytest.mark.parametrize(("correct", "warns"), [(0, True), (1, True), (2, False)])
def test_a_warning_says_when_almost_nothing_is_correct(caplog, correct, warns):
    grade_pools([Pool("q", reference="4", responses=["4"] * correct + ["5"] * (50 - correct))])
    assert ("almost nothing is correct" in caplog.text) == warns
