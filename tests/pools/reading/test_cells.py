"""Signed labels, counts of tokens, and the nulls that Arrow adds."""

import pyarrow
import pyarrow.parquet
import pytest

from rocjax.pools import load_pools
from rocjax.pools.write import as_row
from rocjax.support.errors import InputError


def table(column, cells, separator=";"):
    rows = [["id", "response", column], *(["q", f"r{i}", c] for i, c in enumerate(cells))]
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "cells",
    [
        ("1", "-1"),
        ("+1", " -1 "),
        ("1.0", "-1.0"),
        ("1E+00", "-1.0E+00"),
        ("1,0", "\N{MINUS SIGN}1,0"),
    ],
)
def test_signed_labels_in_a_table(read, caplog, cells):
    assert read(table("label", cells), "a.csv")[0]["labels"] == [1, 0]
    assert "line 3: the labels are signed" in caplog.text


def test_signed_labels_hold_for_a_whole_file(read):
    rows = [{"labels": [-1, -1.0]}, {"labels": [1, -1]}]
    assert [pool["labels"] for pool in read(rows)] == [[0, 0], [1, 0]]
    assert load_pools({"labels": [[-1, 1]]})[0].labels.tolist() == [0, 1]
    for mixed in ([*rows, {"labels": [0, 1]}], [{"labels": [True, False]}, *rows]):
        with pytest.raises(InputError, match=r"a -1 at .*line \d and a 0 at .*line \d"):
            read(mixed)
    with pytest.raises(InputError, match="is -2"):
        read([{"labels": [1, -2]}])


@pytest.mark.parametrize(
    ("column", "mapping"),
    [
        ("completion_tokens", {}),
        ("Completion Tokens", {}),
        ("usage.completion_tokens", {}),
        ("tokens", {"completion_tokens": "tokens"}),
    ],
)
def test_a_long_table_has_a_count_for_each_response(read, column, mapping):
    [pool] = read(table(column, ["", "12", "12.0", "1,234", "NA", "0"]), "a.csv", mapping=mapping)
    assert pool["completion_tokens"] == [None, 12, 12, 1234, None, 0]
    assert read(table(column, ["7"]), "a.csv", mapping=mapping)[0]["completion_tokens"] == [7]


def test_counts_stay_with_their_responses_across_rows_and_files():
    def row(query, count):
        return {"id": query, "prompt": query, "response": str(count)}

    first = [row(q, n) | {"usage": {"completion_tokens": n}} for n, q in enumerate("aba", 1)]
    pools = load_pools([first, [row("a", 4)]])
    assert [pool.extra["completion_tokens"] for pool in pools] == [[1, 3, None], [2]]


def test_a_row_of_a_pool_has_a_list_of_counts(read):
    spelled = 'labels,completion_tokens\n"[1, 0]","[5, None]"\n'
    assert read(spelled, "a.csv")[0]["completion_tokens"] == [5, None]
    row = {"labels": [1, 0], "tokens": [5, 6], "completion_tokens": 11}
    assert read([row], mapping={"completion_tokens": "tokens"})[0]["completion_tokens"] == [5, 6]
    assert "completion_tokens" not in read([row], mapping={"completion_tokens": ""})[0]
    assert load_pools([row])[0].tokens is None
    with pytest.raises(InputError, match=r"line 1: .*tokens has 1, labels has 2"):
        read([row | {"tokens": [5]}], mapping={"completion_tokens": "tokens"})


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("-3", "whole"), ("2.5", "whole"), ("many", "whole"), ("2.000", "--decimal")],
)
def test_a_bad_count_stops_only_if_it_was_asked_for(read, caplog, cell, cause):
    text = table("completion_tokens", ["4", cell])
    assert read(text, "a.csv")[0]["completion_tokens"] == [4, None] and cause in caplog.text
    with pytest.raises(InputError, match=f"line 3: completion_tokens is .*{cause}"):
        read(text, "a.csv", mapping={"completion_tokens": "completion_tokens"})


@pytest.mark.parametrize(("decimal", "count"), [(",", 2000), (".", 2)])
def test_the_decimal_mark_decides_a_count(read, decimal, count):
    [pool] = read(table("completion_tokens", ["2.000"]), "a.csv", decimal=decimal)
    assert pool["completion_tokens"] == [count]


def openai_call(arguments):
    call = {"type": "function", "function": {"name": "f", "arguments": arguments}}
    return {"role": "assistant", "content": None, "tool_calls": [call]}


def anthropic_call(arguments):
    parts = [{"text": "Wait."}, {"type": "tool_use", "name": "f", "input": arguments}]
    return {"role": "assistant", "content": parts}


@pytest.mark.parametrize("call", [openai_call, anthropic_call])
def test_arrow_adds_no_arguments_to_a_tool_call(read, tmp_path, caplog, call):
    arguments = [{"city": "Oslo"}, {"at": {"x": 1}}, {"at": {"y": [1, None]}}, {}]
    arguments += [{"stops": [{"bus": 1}, {"tram": 2}]}, {"at": {"x": 2.5}}]
    rows = [{"prompt": str(i), "response": [call(own)]} for i, own in enumerate(arguments)]
    arrow = pyarrow.Table.from_pylist(rows)
    pyarrow.parquet.write_table(arrow, tmp_path / "a.parquet")
    expected = read(rows)
    assert '"arguments": {"city": "Oslo"}' in expected[0]["responses"][0]
    for source in (tmp_path / "a.parquet", arrow, arrow.to_pandas()):
        assert list(map(as_row, load_pools(source))) == expected
    assert "null arguments" not in caplog.text
    assert '"at": null' in read(arrow.to_pylist())[0]["responses"][0]
    assert "null arguments" in caplog.text


def test_a_message_may_have_the_null_fields_of_another_form():
    prompts = [[{"role": "user", "content": "a"}], [{"from": "human", "value": "b"}]]
    pools = load_pools(pyarrow.table({"prompt": prompts, "response": ["x", "y"]}))
    assert [pool.prompt for pool in pools] == [[{"role": "user", "content": c}] for c in "ab"]


def test_a_reason_that_a_tool_has_nested_marks_a_cut_off_reply(read):
    message = {"role": "assistant", "content": "Suppose 12"}
    choices = [{"message": message, "finish_reason": why} for why in ("stop", "length")]
    batch = {"custom_id": "a", "response": {"body": {"choices": choices}}}
    assert read([batch])[0]["cut_off"] == [None, True]
    output = {"choices": [{"message": message, "stop_reason": "max_tokens"}]}
    assert read([{"id": 1, "epoch": 1, "input": "Hi", "output": output}])[0]["cut_off"] == [True]
