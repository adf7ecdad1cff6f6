import gzip
import json

import numpy as np
import pytest

import rocjax
from rocjax import InputError, Pool, load_pools, save_pools
from rocjax.pools import warn_shared_prompts
from rocjax.pools.cells import column_key
from rocjax.pools.overlap import prompt_digests
from rocjax.pools.reading.columns import FIELDS
from rocjax.pools.reading.layouts import LAYOUTS
from rocjax.pools.reading.tools import benchmarks


def turn(role, content):
    return {"role": role, "content": content}


ASKED = [turn("user", "Q")]
GOOD, BAD = [turn("assistant", "good")], [turn("assistant", "bad")]
LOGGED = {"doc_id": 0, "doc": {"question": "Q"}, "target": "#### 1", "resps": [["good", "bad"]]}
TESTED = [
    {"solution": "good", "base_status": "pass", "plus_status": "pass"},
    {"solution": "bad", "base_status": "pass", "plus_status": "timeout"},
]
CRITIQUE = {"question_id": 1, "question": "Q", "model_output_id": 0, "model_output": "good"}


@pytest.mark.parametrize(
    ("layout", "rows", "prompt"),
    [
        ("evalplus", [{"date": "", "eval": {"HumanEval/0": TESTED}}], None),
        ("trl-pairs", [{"prompt": "Q", "chosen": "good", "rejected": "bad"}] * 2, "Q"),
        ("trl-pairs", [{"prompt": ASKED, "chosen": GOOD, "rejected": BAD}], ASKED),
        ("trl-pairs", [{"chosen": ASKED + GOOD, "rejected": ASKED + BAD}], ASKED),
        ("trl-pairs", [{"prompt": "Q", "chosen": ASKED + GOOD, "rejected": ASKED + BAD}], "Q"),
        ("trl-pairs", [{"chosen": "Assistant:good", "rejected": "Assistant:bad"}], "Assistant:"),
        (
            "trl-unpaired",
            [
                {"prompt": ASKED, "completion": GOOD, "label": True},
                {"prompt": ASKED, "completion": BAD, "label": False},
            ],
            ASKED,
        ),
        ("rewardbench2", [{"id": 1, "prompt": "Q", "chosen": ["good"], "rejected": ["bad"]}], "Q"),
        (
            "ppe",
            [{"prompt": "Q", "response_2": "bad", "response_1": "good", "scores": [1, 0]}],
            "Q",
        ),
        (
            "monkeys",
            [
                {
                    "question": "Q",
                    "prompt": "shots",
                    "samples": ["good", "bad"],
                    "is_corrects": [1, 0],
                }
            ],
            "Q",
        ),
        (
            "genrm",
            [CRITIQUE | {"correctness": 1, "verifier_output": text} for text in "ab"]
            + [CRITIQUE | {"model_output_id": 1, "model_output": "bad", "correctness": 0}],
            "Q",
        ),
    ],
)
def test_each_tools_layout_is_recognised_and_named(read, caplog, layout, rows, prompt):
    (pool,) = read(rows)
    assert (pool.get("prompt"), pool["responses"], pool["labels"]) == (
        prompt,
        ["good", "bad"],
        [1, 0],
    )
    assert "scores" not in pool
    assert f"{layout} layout" in caplog.text
    assert read([pool], "converted.jsonl") == [pool]


def test_ppe_responses_go_in_numeric_order(read):
    row = {f"response_{i}": str(i) for i in range(1, 13)} | {"scores": [True] * 12}
    assert read([dict(sorted(row.items()))])[0]["responses"] == [str(i) for i in range(1, 13)]


def test_lm_eval_counts_a_document_once_whatever_its_filters(read):
    (pool,) = read([LOGGED | {"filter": name} for name in ("strict", "flexible")])
    assert (pool["prompt"], pool["responses"], "labels" in pool) == ("Q", ["good", "bad"], False)
    unnamed = LOGGED | {"doc": {"text": "T"}, "arguments": {"gen_args_0": {"arg_0": "shots T"}}}
    assert read([unnamed])[0]["prompt"] == "shots T"
    assert read([unnamed], mapping={"prompt": "doc.text"})[0]["prompt"] == "T"
    with pytest.raises(InputError, match="only generate_until"):
        read([LOGGED | {"resps": [[["-1.2", "False"]], [["-0.2", "True"]]]}])


def test_the_real_samples_keep_their_labels_and_scores(shared):
    def raw(name):
        with (gzip.open if name.endswith("gz") else open)(shared / "layouts" / name, "rb") as file:
            return [json.loads(line) for line in file]

    qwen = load_pools(shared / "layouts/qwen-math.jsonl")
    for pool, row in zip(qwen, raw("qwen-math.jsonl"), strict=True):
        assert pool.labels.tolist() == row["score"]
        assert [[score] for score in pool.scores["pred_score"]] == row["pred_score"]
    for pool in load_pools(shared / "layouts/search-and-learn.jsonl", reduce="last"):
        assert pool.scores["steps"].tolist() == pool.scores["agg_scores"].tolist()
    critiques = sorted(raw("genrm.jsonl.gz"), key=lambda row: row["question_id"])
    labels = [
        label for pool in load_pools(shared / "layouts/genrm.jsonl.gz") for label in pool.labels
    ]
    assert labels == [row["correctness"] for row in critiques]


@pytest.mark.parametrize(
    ("reduce", "score"), [("min", 0.25), ("last", 0.75), ("product", 0.09375), ("mean", 0.5)]
)
def test_step_scores_reduce_only_as_told(read, reduce, score):
    rows = [{"labels": [1, 0], "scores": {"prm": [[0.5, 0.25, 0.75], [0.1]]}}]
    assert read(rows, reduce=reduce)[0]["scores"] == {"prm": [score, 0.1]}
    with pytest.raises(InputError, match=r"3 step scores.*--reduce"):
        read(rows)


def test_the_long_form_takes_several_scores_and_features(read):
    content = "id,label,score_RM,judge_score,feature_10,feature_2,topic\n"
    content += "a,1,1,2,3,4,sums\na,0,5,6,7,8,sums\n"
    expected = {
        "id": "a",
        "labels": [1, 0],
        "scores": {"RM": [1, 5], "judge": [2, 6]},
        "features": [[4, 3], [8, 7]],
        "topic": "sums",
    }
    assert read(content, "in.csv") == [expected]
    row = {"id": "a", "topic": "sums"}
    assert read(
        [
            row | {"label": 1, "scores": {"RM": 1, "judge": 2}, "features": [4, 3]},
            row | {"label": 0, "scores": {"RM": 5, "judge": 6}, "features": [8, 7]},
        ]
    ) == [expected]


def test_a_binary_score_is_never_taken_for_the_label_unasked(read, caplog):
    content = "prompt,response,score\nQ,a,1\nQ,b,0\n"
    assert "labels" not in read(content, "in.csv")[0]
    assert "If it is the label, pass --map label" in caplog.text
    (pool,) = read(content, "in.csv", mapping={"label": "score"})
    assert (pool["labels"], "scores" in pool) == ([1, 0], False)


def test_ids_that_number_the_rows_need_a_decision(read):
    content = "id,prompt,label\n1,Q,1\n2,Q,0\n"
    with pytest.raises(InputError, match="--map id= to group"):
        read(content, "in.csv")
    assert len(read(content, "in.csv", mapping={"id": "id"})) == 2
    assert read(content, "in.csv", mapping={"id": ""})[0]["labels"] == [1, 0]


def test_convert_maps_columns_and_replaces_no_file_unasked(cli, tmp_path):
    source, out = tmp_path / "in.csv", tmp_path / "out.jsonl"
    source.write_text("Run 7\nTask,Model Output,OK,A,B\nQ,x,yes,1,2\nQ,y,no,3,4\n")
    pairs = ["prompt=task", "response=Model Output", "label=ok", "score=A", "score.second=B"]
    flags = [word for pair in [*pairs, "features=B,A"] for word in ("--map", pair)]
    assert cli("convert", source, "--out", out, *flags)[0] == 0
    assert json.loads(out.read_text()) == {
        "id": "0",
        "prompt": "Q",
        "responses": ["x", "y"],
        "labels": [1, 0],
        "scores": {"A": [1, 3], "second": [2, 4]},
        "features": [[2, 1], [4, 3]],
    }
    status, printed = cli("convert", source, "--out", out, *flags)
    assert status == 2 and "--overwrite" in printed
    status, printed = cli("convert", source, "--out", out, "--overwrite", "--map", "lable=ok")
    assert status == 2 and "Did you mean 'label'" in printed


def test_unknown_fields_of_a_pool_file_are_kept(read):
    row = {"id": "q", "labels": [1], "scores": {"s": [2]}, "Meta": {"a": [1, None]}, "score": 3}
    assert read([row]) == [row]
    assert read([row | {"rm": [4]}], mapping={"score": "rm"})[0]["scores"] == {"s": [2], "rm": [4]}


def test_several_files_join_a_query_only_if_id_and_prompt_agree(tmp_path):
    files = [tmp_path / f"{name}.jsonl" for name in "abc"]
    for file, prompt, response in zip(files, "QQR", "xyz", strict=True):
        save_pools([Pool("0", prompt, responses=[response])], file)
    pools = load_pools(files)
    assert [(pool.id, pool.responses) for pool in pools] == [("0", ["x", "y"]), ("0#2", ["z"])]
    for twice in ([files[0], files[0]], [files[0], files[1], files[0]]):
        with pytest.raises(InputError, match="only repeats"):
            load_pools(twice)


@pytest.mark.parametrize("mark", [lambda n: {"step": n}, lambda n: {"meta": {"seed": n}}])
@pytest.mark.parametrize("cells", [{"completion": "4"}, {"responses": ["4"]}])
def test_a_shard_that_differs_in_any_cell_is_read(mark, cells):
    (pool,) = load_pools([[{"prompt": "2+2?", **cells, **mark(n)}] for n in range(3)])
    assert pool.responses == ["4"] * 3


def test_completions_that_may_be_steps_need_a_decision(read):
    rows = [{"question": "Q", "completions": ["a", "b"], "labels": [1, 0]}]
    with pytest.raises(InputError, match="--layout trl-stepwise, or --map response=completions"):
        read(rows)
    assert read(rows, layout="trl-stepwise")[0]["steps"] == [["a", "b"]]
    assert read(rows, mapping={"response": "completions"})[0]["labels"] == [1, 0]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def failing():
        yield Pool("new", labels=[1])
        raise OSError("disk full")

    save_pools([Pool("old", labels=[1])], tmp_path / "a.jsonl")
    with pytest.raises(OSError, match="disk full"):
        save_pools(failing(), tmp_path / "a.jsonl", overwrite=True)
    assert [load_pools(file)[0].id for file in tmp_path.iterdir()] == ["old"]


def test_shared_prompts_are_counted_from_pools_or_digests(caplog):
    trained = [Pool("a", "What  is 2+2?"), Pool("b")]
    evaluated = [Pool("c", "what is 2+2?\n"), Pool("d", "Other"), Pool("e")]
    assert warn_shared_prompts(trained, evaluated) == 1
    assert warn_shared_prompts(prompt_digests(trained), evaluated) == 1
    assert "1 of 3 evaluation queries" in caplog.text


@pytest.mark.parametrize(
    ("name", "grade", "column"),
    [
        ("qwen-math.jsonl", None, "pred_score"),
        ("search-and-learn.jsonl", "math", "agg_scores"),
        ("genrm.jsonl.gz", None, "judge"),
    ],
)
def test_the_real_samples_evaluate(shared, name, grade, column):
    pools = load_pools(shared / "layouts" / name, grade=grade)
    curve = rocjax.evaluate(pools).metrics["verifiers"][column]["bon"]
    assert curve[0]["accuracy"] == pytest.approx(np.mean([pool.labels.mean() for pool in pools]))
    assert curve[1]["accuracy"] > curve[0]["accuracy"]


def test_genrm_critiques_make_a_score(read):
    verdicts = {0: ["Yes", "**No**", "Yes", "Yes"], 1: ["unsure"], 2: ["No"]}
    rows = [
        CRITIQUE | {"model_output_id": i, "correctness": 1, "verifier_output": f"(Yes/No)? {word}"}
        for i, words in verdicts.items()
        for word in words
    ]
    assert read(rows)[0]["scores"] == {"judge": [0.75, 0.5, 0]}


def test_pairs_with_a_prompt_elsewhere_keep_their_whole_responses(read):
    rows = [{"task": "Q", "chosen": "It is 4", "rejected": "It is 5"}]
    assert read(rows, mapping={"prompt": "task"})[0]["responses"] == ["It is 4", "It is 5"]
    with pytest.raises(InputError, match="no id or prompt"):
        read(rows)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_names_fields_and_spells_its_columns_as_keys(layout):
    assert {field.partition(".")[0] for field in layout.fields} <= set(FIELDS)
    columns = [*layout.marks, *layout.reads, *" ".join(layout.fields.values()).split()]
    assert columns == list(map(column_key, columns))


def test_nemo_skills_compares_the_verdicts_that_can_be_its_label():
    assert LAYOUTS["nemo-skills"].fields["label"] == benchmarks._NEMO_LABELS
