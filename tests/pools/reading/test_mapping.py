"""Pairs and lists that `--map` names, and pairs whose texts hold their prompt."""

import pytest

from rocjax import InputError

ASKED = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "A colour?"}]
GOOD, BAD = ({"role": "assistant", "content": text} for text in ("Red.", "Loud."))
SIDES = {"chosen": "won", "rejected": "lost"}


@pytest.mark.parametrize(
    ("row", "mapping", "prompt"),
    [
        ({"won": [*ASKED, GOOD], "lost": [*ASKED, BAD]}, SIDES, ASKED),
        ({"won": "Red.", "lost": [*ASKED, BAD]}, SIDES, ASKED),
        ({"won": [*ASKED, GOOD], "lost": BAD}, SIDES, ASKED),
        ({"messages": [*ASKED, GOOD], "lost": "Loud."}, SIDES | {"chosen": "messages"}, ASKED),
        ({"prompt": "Q", "response": "Red.", "lost": "Loud."}, SIDES | {"chosen": "response"}, "Q"),
        ({"task": "Q", "won": "Red.", "lost": "Loud."}, SIDES | {"prompt": "task"}, "Q"),
        ({"prompt": "Q", "chosen": "Red.", "Bad One": "Loud."}, {"rejected": "Bad One"}, "Q"),
        (
            {"prompt": "Q", "ranked": [{"text": "Red."}, {"text": "Loud."}]},
            {"chosen": "ranked.0.text", "rejected": "ranked.-1.text"},
            "Q",
        ),
        (
            {"prompt": "Q", "chosen": "Loud.", "rejected": "Red."},
            {"chosen": "rejected", "rejected": "chosen"},
            "Q",
        ),
    ],
)
def test_map_names_the_two_sides_of_a_pair(read, caplog, row, mapping, prompt):
    pool = {"id": "0", "prompt": prompt, "responses": ["Red.", "Loud."], "labels": [1, 0]}
    assert read([row], mapping=mapping) == [pool]
    assert "Warning" not in caplog.text


def test_a_side_that_is_not_there_is_named(read):
    with pytest.raises(InputError, match="no column 'lost' for --map rejected"):
        read([{"won": "a", "loser": "b"}], mapping=SIDES)


@pytest.mark.parametrize("verdict", [0, 1, 2])
@pytest.mark.parametrize("sides", [("response 1", "response 2"), ("answer_a", "answer_b")])
def test_a_numbered_verdict_is_no_label(read, sides, verdict):
    rows = [{"prompt": "Q", sides[0]: "Red.", sides[1]: "Loud.", "label": verdict}]
    for mapping in ({}, dict(zip(SIDES, sides, strict=True))):
        with pytest.raises(InputError, match=f"'label' seems to be a verdict on '{sides[0]}'"):
            read(rows, mapping=mapping)


def test_map_takes_a_field_of_each_entry_of_a_list(read, caplog):
    tries = [
        {"reply": GOOD, "marks": {"overall": "4"}, "ok": True, "finish_reason": "stop"},
        {"reply": BAD, "marks": {"overall": 1.5}, "ok": False, "finish_reason": "length"},
    ]
    mapping = {"response": "tries.reply", "reward": "tries.marks.overall", "label": "tries.ok"}
    (pool,) = read([{"prompt": "Q", "tries": tries}], mapping=mapping)
    assert (pool["responses"], pool["labels"]) == (["Red.", "Loud."], [1, 0])
    assert (pool["rewards"], pool["cut_off"]) == ([4, 1.5], [False, True])
    assert "Not used" not in caplog.text

    rows = [{"prompt": "Q", "tries": [{"reply": "Blue.", "ok": True}, *tries]}]
    with pytest.raises(InputError, match=r"tries\.marks\.overall\[0\] is missing.*--skip-inc"):
        read(rows, mapping=mapping)
    assert read(rows, mapping=mapping, skip_incomplete=True)[0]["rewards"] == [4, 1.5]


@pytest.mark.parametrize(
    "prompt",
    [
        "<|im_start|>user\nIs it so?<|im_end|>\n<|im_start|>assistant\n",
        "<|im_start|>user<|im_sep|>Is it so?<|im_end|><|im_start|>assistant<|im_sep|>",
        "Is it so?<|eot_id|><|start_header_id|>assistant<|end_header_id|>\n\n",
        "<start_of_turn>user\nIs it so?<end_of_turn>\n<start_of_turn>model\n",
        "<|user|>\nIs it so?</s>\n<|assistant|>\n",
        "<｜User｜>Is it so?<｜Assistant｜>",
        "[INST] Hi [/INST] Hello</s>[INST] Is it so? [/INST]",
        "### Instruction:\nIs it so?\n\n### Response:\n",
        "USER: Is it so? ASSISTANT:",
    ],
)
@pytest.mark.parametrize("column", [{}, {"prompt": "Is it so?"}])
def test_a_pair_of_whole_texts_is_split_after_the_assistant_s_header(read, prompt, column):
    (pool,) = read([column | {"chosen": f"{prompt}It is so.", "rejected": f"{prompt}It is not."}])
    assert (pool["prompt"], pool["responses"]) == (prompt, ["It is so.", "It is not."])


@pytest.mark.parametrize("prompt", ["Name a colour.\n", "Which colour?", "<|q|>A colour<|a|>"])
def test_a_pair_with_no_known_header_keeps_its_question_whole(read, prompt):
    (pool,) = read([{"chosen": f"{prompt}Red.", "rejected": f"{prompt}Round."}])
    assert (pool["prompt"], pool["responses"]) == (prompt, ["Red.", "Round."])


def test_two_responses_that_open_alike_have_no_prompt(read):
    with pytest.raises(InputError, match="no id or prompt"):
        read([{"chosen": "It is red.", "rejected": "It is loud."}])
    (pool,) = read([{"chosen": "The sea is blue.", "rejected": "The sea is loud."}])
    assert (pool["prompt"], pool["responses"]) == ("The sea is", [" blue.", " loud."])


def test_texts_that_differ_in_their_question_are_refused(read):
    with pytest.raises(InputError, match="share no prompt"):
        read([{"chosen": "[INST] Is it red? [/INST] Yes", "rejected": "[INST] Is it? [/INST] No"}])


def test_the_earlier_steps_of_a_pair_join_its_prompt_and_other_columns_are_listed(read, caplog):
    row = {"prompt": "Q", "initial_reason_steps": "Step 1: a\nStep 2:", "full_chosen": "all"}
    (pool,) = read([row | {"chosen": " b", "rejected": " c"}])
    assert (
        pool["prompt"] == "Q\nStep 1: a\nStep 2:" and "Other columns: full_chosen." in caplog.text
    )
