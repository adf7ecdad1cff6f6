"""Journals as the first release wrote them, with its keys."""

import json

import pytest

from rocjax import Pool
from rocjax.sampling import Generator, Judge, Server, ServerError, generate_pools, judge_pools


def released_journal(out, *replies):
    fields = ("key", "text", "cut_off", "prompt_tokens", "completion_tokens")
    rows = [{"rocjax_journal": 1}, *(dict(zip(fields, reply, strict=True)) for reply in replies)]
    out.with_suffix(".jsonl.journal").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return out


def test_a_released_generation_resumes(mock, tmp_path, caplog):
    out = released_journal(
        tmp_path / "pools.jsonl",
        ("91783af2746a9354e4362338", "a", False, 10, 5),
        ("fced522858801c42b609664e", "b", False, 0, 0),
        ("cb4f053dd4ea7c1b0b8204f2", "c", False, 10, 3),
    )
    mock.always = {"choices": [{"message": {"reasoning": "Hmm", "content": c}} for c in "def"]}
    generator = Generator(Server(mock.url, "m"), max_tokens=9)
    first, _ = generate_pools([Pool("q", "Hi"), Pool("r", "Ho")], generator, 3, out=out)
    assert first.responses == ["a", "b", "c"] and len(mock.requests) == 1
    assert first.extra["completion_tokens"] == [None, None, 3]
    assert "3 responses lack their reasoning" in caplog.text


def test_the_last_release_s_journal_keeps_all_but_a_damaged_reply_over_two_stops(mock, tmp_path):
    keys = ["91783af2746a9354e4362338", "fced522858801c42b609664e", "cb4f053dd4ea7c1b0b8204f2"]
    fields = {"reasoning": "", "completion_tokens": 4, "shared": False, "miscounted": False}
    a, b, c = (json.dumps({"key": key, "text": key[0], **fields}) for key in keys)
    journal, out = tmp_path / "pools.jsonl.journal", tmp_path / "pools.jsonl"
    journal.write_text(f'{{"rocjax_journal": 1}}\n{a}\n{b[:30]}\n{c}\n{{"key": "torn')
    generator = Generator(Server(mock.url, "m"), max_tokens=9)
    mock.faults = [401]
    with pytest.raises(ServerError):
        generate_pools([Pool("q", "Hi")], generator, 3, out=out)
    # A damaged line of today's format costs only its own reply too.
    journal.write_text(journal.read_text().replace('"text": "9"', '"text": "8"'))
    mock.always = {"choices": [{"message": {"content": text}} for text in "xy"]}
    (pool,) = generate_pools([Pool("q", "Hi")], generator, 3, out=out)
    assert pool.responses == ["x", "y", "c"] and pool.extra["completion_tokens"][2] == 4
    assert list(tmp_path.iterdir()) == [out]


def test_a_released_judging_resumes(mock, tmp_path):
    out = released_journal(
        tmp_path / "judged.jsonl", ("46105cb448a2dd72dc373f74", "[[2]]", False, 10, 3)
    )
    mock.always = ("[[6]]", "stop")
    judge = Judge(Server(mock.url, "m"), repeats=2)
    (pool,) = judge_pools([Pool("q", "Hi", None, ["a"])], judge, out=out)
    assert pool.scores["judge"].tolist() == [0.4] and len(mock.requests) == 1
