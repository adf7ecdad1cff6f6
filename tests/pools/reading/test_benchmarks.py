"""The files of EvalScope, OpenCompass, JudgeBench and LiveCodeBench, and rows under keys."""

import json

import pytest

from rocjax.support.errors import InputError


def review(group, text, value, prompt="**User**: \nAdd 2 and 3.", **score):
    score = {"value": value, "prediction": text, "extracted_prediction": text[-1:]} | score
    sample = {"score": score, "sample_id": 0, "group_id": group}
    return {"index": 0, "input": prompt, "target": "5", "sample_score": sample}


REVIEWS = [review(7, "It is 5", {"acc": 1.0}), review(7, "It is 6", {"acc": 0.0})]


def test_the_repeats_of_an_evalscope_sample_make_a_pool(read):
    pool = {"id": "7", "prompt": "Add 2 and 3.", "reference": "5", "labels": [1, 0]}
    assert read(REVIEWS) == [pool | {"responses": ["It is 5", "It is 6"], "answers": ["5", "6"]}]


@pytest.mark.parametrize("layout", [None, "rocjax"])
def test_an_object_named_like_a_score_can_be_mapped(read, layout):
    inner = {"id": "group_id", "response": "score.prediction", "label": "score.value.acc"}
    mapping = {field: f"sample_score.{name}" for field, name in inner.items()}
    [pool] = read(REVIEWS, mapping=mapping | {"prompt": "input"}, layout=layout)
    assert (pool["responses"], pool["labels"]) == (["It is 5", "It is 6"], [1, 0])
    assert "scores" not in pool


def test_evalscope_messages_give_the_prompt_the_reasoning_and_the_tokens(read):
    asked = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "2+3?"}]
    parts = [{"type": "reasoning", "reasoning": "Hm."}, {"type": "text", "text": "5"}]
    reply = {"role": "assistant", "content": parts, "source": "generate"}
    reply["perf_metrics"] = {"output_tokens": 9}
    [pool] = read([review(0, "5", {"acc": True}, None) | {"messages": [*asked, reply]}])
    assert pool["prompt"] == asked and pool["completion_tokens"] == [9]
    assert pool["responses"] == ["<think>\nHm.\n</think>\n\n5"]
    markdown = "**System**:\xa0\nBe brief.\n\n**User**: \n2+3?"
    assert read([review(0, "5", {"acc": 1}, markdown)])[0]["prompt"] == asked


def test_the_main_metric_is_the_label_and_unscored_samples_are_counted(read, caplog):
    rows = [review(0, "5", {"loose": 1, "strict": 0}, main_score_name="strict"), review(0, "", {})]
    assert read(rows)[0]["labels"] == [0]
    assert "those of 'strict'" in caplog.text and "line 2: the sample has no score" in caplog.text
    with pytest.raises(InputError, match=r"line 1: .* 'bleu' gives 0\.4, which is no label"):
        read([review(0, "5", {"bleu": 0.4})])


def test_repeats_with_shuffled_options_stay_apart(read, caplog):
    rows = [review(0, "A", {"acc": 1}, text) for text in ("A) 5 B) 6", "A) 6 B) 5", "A) 5 B) 6")]
    assert [(pool["id"], pool["labels"]) for pool in read(rows)] == [("0", [1, 1]), ("0/2", [1])]
    assert "differ in their prompt" in caplog.text


def keyed(*rows):
    return json.dumps({str(i): row for i, row in enumerate(rows)}, indent=1)


@pytest.mark.parametrize(
    "mapping", [{}, {"prompt": "origin_prompt", "response": "prediction", "reference": "gold"}]
)
@pytest.mark.parametrize(
    "predictions", [["5", "6"], [["5", "6"]], [["5"], ["6"]], [{"prediction": "5"}, "6"]]
)
def test_opencompass_predictions_are_grouped_by_prompt(read, predictions, mapping):
    turns = [{"role": "SYSTEM", "prompt": "Add."}, {"role": "HUMAN", "prompt": "2+3?"}]
    turns.append({"role": "BOT", "prompt": ""})
    rows = [{"origin_prompt": turns, "prediction": p, "gold": "#### 5"} for p in predictions]
    [pool] = read(keyed(*rows), "gsm8k.json", mapping=mapping, grade="number")
    assert [tuple(turn.values()) for turn in pool["prompt"]] == [
        ("system", "Add."),
        ("user", "2+3?"),
    ]
    assert (pool["responses"], pool["labels"]) == (["5", "6"], [1, 0])


def test_opencompass_gold_and_lengths(read, caplog):
    rows = [
        {"origin_prompt": "a", "prediction": "x", "gold": ["x"], "res_length": 3},
        {"origin_prompt": "b", "prediction": "y", "gold": ["y", "z"], "res_length": 4},
    ]
    found = [(p.get("reference"), p["completion_tokens"]) for p in read(keyed(*rows), "a.json")]
    assert found == [("x", [3]), (None, [4])] and "key '1': gold is no single" in caplog.text


@pytest.mark.parametrize(
    "prompt",
    [
        [[{"role": "user", "content": "Hi"}], [{"role": "user", "content": "More"}]],
        [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": ""}] * 2,
    ],
)
def test_the_rounds_of_a_dialogue_are_no_pool(read, prompt):
    with pytest.raises(InputError, match="rounds of a dialogue"):
        read(keyed({"origin_prompt": prompt, "prediction": ["a", "b"]}), "a.json")


def test_rows_under_keys(read):
    pool = {"prompt": "p", "responses": ["a", "b"], "labels": [1, 0]}
    for key in ("q7", "17"):
        assert read(json.dumps({key: pool}), "a.json") == [{"id": key} | pool]
    long = [{"prompt": "p", "response": r, "label": int(r == "a")} for r in "ab"]
    assert read(keyed(*long), "a.json") == [{"id": "0"} | pool]
    assert read(json.dumps({"10": long[1], "2": long[0]}), "a.json") == [{"id": "0"} | pool]
    nested = {"asked": {"text": "p"}, "got": {"text": "a"}}
    [one] = read([nested], mapping={"prompt": "asked.text", "response": "got.text"})
    assert (one["prompt"], one["responses"]) == ("p", ["a"])


def pair(verdict, column="label", second="6"):
    return {"question": "2+3?", "response_A": "5", "response_B": second, column: verdict}


@pytest.mark.parametrize(
    ("row", "labels"),
    [
        *((pair(verdict), [1, 0]) for verdict in ("A>B", "b < a", "[[A>>B]]", "A")),
        *((pair(verdict), [0, 1]) for verdict in ("B>A", "A<B", "Response B")),
        (pair("model_b", "winner"), [0, 1]),
    ],
)
def test_a_verdict_labels_two_responses(read, row, labels):
    assert read([row]) == [{"id": "0", "prompt": "2+3?", "responses": ["5", "6"], "labels": labels}]


def test_pairs_of_one_question_are_joined_and_ties_are_counted(read, caplog):
    [pool] = read([pair("A>B"), pair("A=B", second="five"), pair("A>B", second="7")])
    assert (pool["responses"], pool["labels"]) == (["5", "6", "7"], [1, 0, 0])
    assert "line 2: the pair is a tie" in caplog.text
    with pytest.raises(InputError, match=r"line 2: .* label is 1, but a verdict is A>B"):
        read([pair("A>B"), pair(1)])


def test_a_pair_can_be_mapped(read):
    mapping = {"response": "response_A,response_B", "label": "gold", "prompt": "question"}
    assert read([pair("B>A", "gold")], mapping=mapping)[0]["labels"] == [0, 1]
    [pool] = read([pair("B>A")], mapping={"response": "response_B", "label": ""})
    assert pool["responses"] == ["6"] and "labels" not in pool
    with pytest.raises(InputError, match="compares two responses"):
        read([pair("B>A")], mapping={"response": "response_B"})


def test_code_execution_rows_that_lack_grades_are_left_out_and_counted(read, caplog):
    row = {"question_id": 1, "code": "f = abs", "input": "f(1)", "output_list": ["f(1)", "1"]}
    grades = {"a": [True], "b": [False, True], "c": []}
    rows = [row | {"id": name, "graded_list": graded} for name, graded in grades.items()]
    assert [(pool["id"], pool["labels"]) for pool in read(rows)] == [("b", [0, 1])]
    assert "line 1 and 1 more row: graded_list has fewer" in caplog.text
    assert len(read(rows, mapping={"label": ""})) == 3
    with pytest.raises(InputError, match="differ in length"):
        read([row | {"graded_list": [True] * 3}])
