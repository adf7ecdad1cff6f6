"""Steps in rocjax's own files, and made-up rows in the layouts of the public step data."""

import json

import numpy as np
import pandas as pd
import pytest

from rocjax import InputError, Pool, load_pools, open_pools
from rocjax.pools import text_store
from rocjax.pools.write import as_row

POOL = {
    "id": "a",
    "prompt": "Q",
    "responses": ["x y", "z"],
    "labels": [0, 1],
    "steps": [["x", "y"], ["z"]],
    "step_labels": [[0, None], [1]],
    "step_scores": {"prm": [[0.25, None], [0.5]]},
}
LONG = [
    {"id": "a", "prompt": "Q", "response": text, "label": label, "steps": steps}
    | {"step_labels": labels, "step_scores": {"prm": scores}}
    for text, label, steps, labels, scores in zip(
        *(POOL[name] for name in ("responses", "labels", "steps", "step_labels")),
        POOL["step_scores"]["prm"],
        strict=True,
    )
]


def without(row, *names):
    return {name: value for name, value in row.items() if name not in names}


@pytest.mark.parametrize("rows", [[POOL], LONG], ids=["wide", "long"])
def test_steps_come_back_from_each_format(read, rows, tmp_path, monkeypatch):
    frame = pd.DataFrame(rows)
    assert read(rows) == read(frame.to_csv(index=False), "in.csv") == [POOL]
    assert read(frame.to_parquet(), "in.parquet") == [POOL]
    monkeypatch.setattr(text_store, "SHARD_TEXT", 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert list(map(as_row, open_pools(tmp_path / "in.jsonl"))) == [POOL]


def test_steps_stand_in_for_missing_responses(read):
    expected = [POOL | {"responses": ["x\ny", "z"]}]
    assert read([without(POOL, "responses")]) == expected
    assert read([without(row, "response") for row in LONG]) == expected
    assert read([{"id": "a", "steps": POOL["steps"]}])[0]["responses"] == ["x\ny", "z"]
    assert Pool("a", steps=POOL["steps"]).take([1, 0]).responses == ["z", "x\ny"]


def test_a_response_may_have_no_step_labels(read):
    expected = [POOL | {"step_labels": [[None, None], [1]]}]
    assert read([POOL | {"step_labels": [None, [1]]}]) == expected
    assert read([without(LONG[0], "step_labels"), LONG[1]]) == expected


def test_map_names_the_columns_of_steps(read):
    row = {"prompt": "Q", "parts": ["x", "y"], "ok": [True, False], "p": [0.5, 0.25]}
    mapping = {"steps": "parts", "step_labels": "ok", "step_scores.prm": "p"}
    (pool,) = read([row, row], mapping=mapping)
    assert (pool["responses"], pool["step_labels"]) == (["x\ny"] * 2, [[1, 0]] * 2)
    assert pool["step_scores"] == {"prm": [[0.5, 0.25]] * 2}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"step_labels": [[1, 1], [1, 0]]}, r"step_labels\[1\] has 2 entries.* has 1 step\b"),
        ({"step_labels": [[1, -1], [1]]}, r"step_labels\[0\]\[1\] is -1.*1, 0 or null"),
        ({"step_labels": [[1, 0.5], [1]]}, r"step_labels\[0\]\[1\] is 0.5.*1, 0 or null"),
        ({"step_labels": [[1, 1]]}, "differ in length.*step_labels has 1"),
        ({"step_scores": {"prm": [[0.5], [1]]}}, r"step_scores.*prm.*\[0\] has 1 entry"),
        ({"step_scores": {"prm": [[0, 1], [np.inf]]}}, r"\['prm'\]\[1\]\[0\] is inf.*finite"),
        ({"step_scores": {"prm": [[0, np.nan], [1]]}}, r"\['prm'\]\[0\]\[1\] is nan.*finite"),
    ],
)
def test_a_fault_is_named_with_its_response(read, fault, message):
    with pytest.raises(InputError, match=rf"in\.jsonl, line 2.*{message}"):
        read([POOL | {"id": "b"}, POOL | fault])
    with pytest.raises(InputError, match=rf"query 'a'.*{message}"):
        Pool(**POOL | fault)


def test_a_response_with_a_failed_step_score_can_be_left_out(read):
    failed = {"step_scores": {"prm": [[np.nan, 0.5], [0.5]]}}
    (pool,) = read([POOL | failed], skip_incomplete=True)
    assert (pool["responses"], pool["step_scores"]) == (["z"], {"prm": [[0.5]]})
    with pytest.raises(InputError, match=r"line 1.*is nan.*--skip-incomplete"):
        read([without(POOL, "steps") | failed])


def test_a_table_s_fault_is_named_with_its_own_row(read):
    with pytest.raises(InputError, match="line 2: step_labels has 2 entries"):
        read([LONG[0], LONG[1] | {"step_labels": [1, 1]}])


def test_a_pool_takes_arrays_and_refuses_a_text_for_a_list():
    pool = Pool("a", steps=[("x", "y")], step_scores={"p": np.array([[0.5, 1]], np.float32)})
    assert json.dumps(as_row(pool)["step_scores"]) == '{"p": [[0.5, 1.0]]}'
    with pytest.raises(InputError, match=r"steps\[0\] is 'xy', but it must be a list"):
        Pool("a", steps=["xy"])


def outcomes(pools):
    return [(pool["prompt"], pool["steps"], pool["step_labels"], pool["labels"]) for pool in pools]


def test_trl_s_rows_of_one_prompt_are_a_pool(read):
    rows = [
        {"prompt": "Q", "completions": ["a", "b"], "labels": [False, True]},
        {"prompt": "R", "completions": ["c"], "labels": [False]},
        {"prompt": "Q", "completions": ["d"], "labels": [True]},
    ]
    assert outcomes(read(rows)) == [
        ("Q", [["a", "b"], ["d"]], [[0, 1], [1]], [0, 1]),
        ("R", [["c"]], [[0]], [0]),
    ]
    assert read(rows)[0]["responses"] == ["a\nb", "d"]
    assert read(rows, mapping={"label": "last_step"})[0]["labels"] == [1, 1]


@pytest.mark.parametrize(
    ("steps", "labels", "message"),
    [(["a"], [1, 1], "1 step, but 2 labels"), ([], [], "no steps"), (["a"], [None], "missing")],
)
def test_an_incomplete_response_stops_the_file_or_is_counted(read, caplog, steps, labels, message):
    good = {"prompt": "Q", "completions": ["d"], "labels": [True]}
    rows = [good, good | {"completions": steps, "labels": labels}]
    with pytest.raises(InputError, match=f"line 2.*{message}.*--skip-incomplete"):
        read(rows)
    assert read(rows, skip_incomplete=True) == read([good]) and "left out 1 resp" in caplog.text


def test_processbench_has_no_labels_after_the_first_error(read):
    row = {"id": "gsm8k-0", "problem": "Q", "steps": ["a", "b", "c"], "final_answer_correct": True}
    rows = [row | {"id": f"gsm8k-{label}", "label": label} for label in (1, -1, 0)]
    expected = [[1, 0, None], [1, 1, 1], [0, None, None]]
    assert outcomes(read(rows)) == [("Q", [row["steps"]] * 3, expected, [1, 1, 1])]
    assert read(rows, mapping={"label": "all_steps"})[0]["labels"] == [0, 1, 0]
    for label in (3, -2, 0.5):
        with pytest.raises(InputError, match=r"line 1.*-1 or the position"):
            read([row | {"label": label}])


def shepherd(text):
    return {"input": text.replace("⊕", "ки").replace("⊖", "ки"), "task": "GSM8K"} | {
        "label": text.replace("⊕", "+").replace("⊖", "-")
    }


@pytest.mark.parametrize(
    ("text", "prompt", "steps"),
    [
        ("Q. Step 1: 2 - 1 ⊖\nStep 2: a +\nb ⊕", "Q.", ["Step 1: 2 - 1", "Step 2: a +\nb"]),
        ("Q ⊕\nStep 1: a ⊖\nStep 2: b ⊕\n", "Q", ["Step 1: a", "Step 2: b"]),
        ("Do Step 1: x. Step 1: a ⊖\nStep 2: b ⊕", "Do Step 1: x.", ["Step 1: a", "Step 2: b"]),
        ("Q? a ⊖\nStep 2: as in step 1: b ⊕", "Q?", ["a", "Step 2: as in step 1: b"]),
        ("Q. Step 1: a ⊖\nStep 2: книжки b ⊕", "Q.", ["Step 1: a", "Step 2: книжки b"]),
    ],
)
def test_math_shepherd_s_text_is_split_at_its_tags(read, text, prompt, steps):
    assert outcomes(read([shepherd(text)])) == [(prompt, [steps], [[0, 1]], [1])]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (shepherd("Q Step 1: a ⊕\nStep 2: b"), "last step has no label"),
        (shepherd("Q a ⊕"), "where its question ends"),
        (shepherd("Q Step 1: a ⊕ b ⊕") | {"label": "Q Step 1: a + c +"}, "label must be input"),
    ],
)
def test_math_shepherd_s_labels_are_never_guessed(read, row, message):
    with pytest.raises(InputError, match=message):
        read([row])


@pytest.mark.parametrize("tag", [" ки\n", " \n\n\n\n\n ", "\n\n\n\n\n"])
@pytest.mark.parametrize("labels", [{"label": ["+", "-"]}, {"labels": [1, 0]}])
def test_openr_s_process_is_split_at_its_tag(read, tag, labels):
    row = {"question": "Q", "process": f"a\n\nb{tag}c{tag}".rstrip(" "), **labels}
    assert outcomes(read([row])) == [("Q", [["a\n\nb", "c"]], [[1, 0]], [0])]
    with pytest.raises(InputError, match="3 steps, but 2 labels"):
        read([row | {"process": f"z{tag}{row['process']}"}])


def test_each_path_of_openr_s_search_is_a_response(read):
    def node(text, value, *children):
        return {"text": text, "mc_value": value, "children": list(children)}

    row = {"question": "Q", "final_answer": "3", "question_id": 0}
    tree = node("Q", 0.5, node("a", 0.75, node("b", 0.5), node("c", 1)), *[node("d", 0)] * 2)
    expected = [("Q", [["a", "b"], ["a", "c"], ["d"]], [[1, 0], [1, 1], [0]], [0, 1, 0])]
    assert outcomes(read([row | {"reasoning_steps": tree}])) == expected
    flat = [{"solution_prefix": text, "mc_value": 0.75} for text in ("Q", "Q\n\na\n\nb")]
    (pool,) = read([row | {"reasoning_steps": flat}])
    assert (pool["steps"], pool["reference"]) == ([["a\n\nb"]], "3")


def rated(*ratings, chosen=None, human=None):
    completions = [{"text": text, "rating": rating, "flagged": None} for text, rating in ratings]
    return {"completions": completions, "human_completion": human, "chosen_completion": chosen}


def prm800k(steps, reason, generated=None, **others):
    question = {"problem": "Q", "ground_truth_answer": "7", "pre_generated_steps": generated}
    row = {"is_quality_control_question": False, "question": question}
    return row | {"label": {"steps": steps, "finish_reason": reason}} | others


def test_prm800k_gives_the_solution_that_was_followed(read, caplog):
    end = "so\n\n# Answer\n\n"
    phase1 = [
        rated(("x", -1), ("a", 0), chosen=1),
        rated(("y", -1), human={"text": "mine", "rating": None}),
        rated((f"{end}7", 1), chosen=0),
    ]
    phase2 = [rated(("a", None), chosen=0), rated(("other", 1), ("b", -1))]
    rows = [
        prm800k(phase1, "solution"),
        prm800k(phase2, "found_error", ["a", "b", f"{end}8"]),
        prm800k(phase1, "give_up"),
        prm800k(phase1, "solution", is_quality_control_question=True),
    ]
    steps = [["a", "mine", f"{end}7"], ["a", "b", f"{end}8"]]
    (pool,) = read(rows)
    assert outcomes([pool]) == [("Q", steps, [[1, 1, 1], [None, 0, None]], [1, 0])]
    assert (pool["reference"], pool["answers"]) == ("7", ["7", "8"])
    assert all(word in caplog.text for word in ("gave up", "a test", "alternatives", "wrote"))
    assert list(map(as_row, load_pools(pd.DataFrame(rows)))) == [pool]
    assert read(pd.DataFrame(rows).to_parquet(), "in.parquet") == [pool]


def test_prm800k_s_ratings_of_another_path_are_not_the_solution_s(read):
    steps = [rated(("a", -1), ("other", 1), chosen=1), rated(("b", 1), chosen=0)]
    assert read([prm800k(steps, "found_error", ["a", "b"])])[0]["step_labels"] == [[0, None]]
