import csv
import gzip
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rocjax import InputError, Pool, load_pools, save_pools
from rocjax.pools.reading import json_rows, text
from rocjax.pools.write import as_row

CSV = """id,prompt,response,label,score
1,"Café, 2+2?",NA,1,0.9
1,"Café, 2+2?",None,0,0.25
2,Why,007,0,-1.5
2,Why," a
b",1,1234.5
"""
WIDE = [
    {
        "id": "1",
        "prompt": "Café, 2+2?",
        "responses": ["NA", "None"],
        "labels": [1, 0],
        "scores": {"score": [0.9, 0.25]},
    },
    {
        "id": "2",
        "prompt": "Why",
        "responses": ["007", " a\nb"],
        "labels": [0, 1],
        "scores": {"score": [-1.5, 1234.5]},
    },
]
HEADER, *ROWS = csv.reader(io.StringIO(CSV))
LONG = [dict(zip(HEADER, [*row[:3], int(row[3]), float(row[4])], strict=True)) for row in ROWS]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in WIDE)


def table(rows, separator=","):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def changed(column, cells):
    return [
        [*row[:column], cell, *row[column + 1 :]] for row, cell in zip(ROWS, cells, strict=True)
    ]


def rows_of(source, **options):
    return [as_row(pool) for pool in load_pools(source, **options)]


SAVED = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "utf16-no-mark": CSV.encode("utf-16-be"),
    "utf32": CSV.encode("utf-32"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode()),
    "tabs": table([HEADER, *ROWS], "\t"),
    "decimal-commas": table([HEADER, *changed(4, ["0,9", "0,25", "-1,5", "1234,5"])], ";"),
    "header": table([[" ID", "Prompt ", "RESPONSE", "Label", "Score"], *ROWS]),
    "empty-rows": table([HEADER, ROWS[0], [], [""] * 5, *ROWS[1:], ["  "]]),
    "title": 'Scores, "final\n\n' + CSV,
    "sep-line": "sep=;\n" + table([HEADER, *ROWS], ";"),
    "joined-files": table([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "trailing-separator": table([[*row, ""] for row in [HEADER, *ROWS]]),
    "label-words": table([HEADER, *changed(3, ["TRUE", "no", "0.0", " Yes"])]),
    "mixed-ids": table([HEADER, *changed(0, ["1.0", "1", " 2", "2"])]),
    "scattered": table([HEADER, ROWS[0], ROWS[2], ROWS[1], ROWS[3]]),
    "prompt-once": table([HEADER, *changed(1, ["Café, 2+2?", "", "Why", ""])]),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it_reads_as_the_clean_one(read, way):
    assert read(SAVED[way], "in.csv") == WIDE


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.encode("utf-16"),
        LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        gzip.compress(LINES.encode()),
        json.dumps(WIDE, indent=2),
        json.dumps({"data": LONG, "model": "m"}),
        json.dumps({name: {i: row[name] for i, row in enumerate(LONG)} for name in HEADER}),
        LONG,
        [LONG[0] | {"id": 1}, LONG[1] | {"id": 1.0}, LONG[2] | {"label": "false"}, LONG[3]],
    ],
    ids=lambda _: "",
)
@pytest.mark.parametrize("name", ["in.json", "unnamed"])
def test_json_in_its_shapes(read, content, name, monkeypatch):
    monkeypatch.setattr(json_rows, "_CHUNK", 7)  # so that rows straddle the window's end
    assert read(content, name) == WIDE


def test_parquet_frames_and_data_sets(tmp_path, read):
    import datasets
    import pandas

    for rows in (LONG, WIDE):
        frame = pandas.DataFrame(rows)
        assert read(frame.to_parquet(), "in.parquet") == WIDE
        assert read(gzip.compress(frame.to_parquet()), "in.parquet.gz") == WIDE
        assert read(frame.to_csv(), "in.csv") == WIDE
        assert rows_of(frame) == rows_of(frame.set_index("id")) == rows_of(rows) == WIDE
        assert rows_of(datasets.Dataset.from_list(rows).with_format("numpy")) == WIDE
    assert rows_of(pandas.read_parquet(tmp_path / "in.parquet")) == WIDE
    with pytest.raises(InputError, match="not a whole Parquet file"):
        read(frame.to_parquet()[:-20], "in.parquet")

    parts = {"train": WIDE[:1], "test": WIDE}
    splits = datasets.DatasetDict({k: datasets.Dataset.from_list(v) for k, v in parts.items()})
    splits.save_to_disk(tmp_path / "saved")
    assert rows_of(f"{tmp_path}/saved:test") == rows_of(splits, split="test") == WIDE
    assert rows_of(tmp_path / "saved", split="train") == WIDE[:1]
    with pytest.raises(InputError, match="has the splits train, test"):
        load_pools(tmp_path / "saved")

    (tmp_path / "plain").mkdir()
    (tmp_path / "plain/test.csv").write_text(CSV, "utf-8")
    (tmp_path / "plain/train.csv").write_text(table([HEADER, *ROWS[:2]]), "utf-8")
    assert rows_of(f"{tmp_path}/plain:test") == WIDE


def test_a_hub_name_goes_to_datasets_but_a_mistyped_path_does_not(monkeypatch):
    import datasets

    asked = []

    def load_dataset(name, config, split):
        asked.append((name, config, split))
        return datasets.Dataset.from_list(WIDE)

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    assert rows_of("lab/pools:main:test") == rows_of("lab/pools", split="train") == WIDE
    for path, split in (("data/pools", None), ("data/pools.jsonl", "test")):
        with pytest.raises(InputError, match="no such file"):
            load_pools(path, split=split)
    assert asked == [("lab/pools", "main", "test"), ("lab/pools", None, "train")]


def test_arrays():
    rng = np.random.default_rng(0)
    scores, features = rng.normal(size=(3, 4)), rng.normal(size=(3, 4, 2))
    pools = load_pools({"labels": scores > 0, "scores": {"a": scores}, "features": features})
    np.testing.assert_array_equal([pool.scores["a"] for pool in pools], scores)
    np.testing.assert_array_equal([pool.labels for pool in pools], scores > 0)
    np.testing.assert_array_equal([pool.features for pool in pools], features)
    flat = load_pools({"id": np.array([5, 6, 5]), "label": [1, 0, 0], "score": scores[:, 0]})
    assert [(pool.id, pool.labels.tolist()) for pool in flat] == [("5", [1, 0]), ("6", [0])]
    with pytest.raises(InputError, match="labels has 2, scores has 3"):
        load_pools({"labels": scores[:2] > 0, "scores": scores})


def test_numpy_values_in_extra_fields_are_saved_as_numbers(tmp_path):
    extra = {"completion_tokens": np.array([5, 7]), "cut_off": list(np.array([False, True]))}
    save_pools([Pool("q", labels=[1, 0], extra=extra)], tmp_path / "a.jsonl")
    (pool,) = load_pools(tmp_path / "a.jsonl")
    assert pool.extra == {"completion_tokens": [5, 7], "cut_off": [False, True]}


def test_an_id_with_a_thousands_comma_is_a_query_of_its_own(read):
    rows = read('id,label,score\n1,1,0.9\n"1,000",0,0.2\n1.0,0,0.3\n"1,0",1,0.4\n', "in.csv")
    assert {row["id"]: row["labels"] for row in rows} == {"1": [1, 0, 1], "1,000": [0]}


@pytest.mark.parametrize("name", ["in.csv", "in.jsonl"])
@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Café", "cp1252"),
        ("pięć", "cp1250"),
        ("Привет", "cp1251"),
        ("ı", "cp1254"),
    ],
)
def test_text_that_is_not_utf8_and_has_no_mark_needs_its_encoding(read, name, word, encoding):
    content = (CSV if name == "in.csv" else LINES).replace("Café", word)
    with pytest.raises(InputError, match=r"the text is not UTF-8.*--encoding"):
        read(content.encode(encoding), name)
    assert read(content.encode(encoding), name, encoding=encoding) == read(content, name)
    assert read(content.encode("utf-16"), name, encoding=encoding) == read(content, name)


def test_ambiguous_numbers_need_an_option(read):
    for cells, separator, mark, values in (
        (["1,234", "2", "3", "4"], ",", ".", [1234, 2]),
        (["1,234", "2", "3", "4"], "\t", ",", [1.234, 2]),
        (["1.234", "0,5", "3", "4"], ";", ",", [1234, 0.5]),
        (["1.234,5", "1 000", "3", "4"], ";", ",", [1234.5, 1000]),
    ):
        content = table([HEADER, *changed(4, cells)], separator)
        with pytest.raises(InputError, match=r"line 2.*--decimal"):
            read(content, "in.csv")
        assert read(content, "in.csv", decimal=mark)[0]["scores"]["score"] == values


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", "", "a.jsonl is empty"),
        ("a.csv", table([HEADER]), "a.csv is empty"),
        ("a.jsonl", LINES[:-30], "a.jsonl, line 2: the file ends inside this row"),
        ("a.jsonl", LINES[:40] + "\n" + LINES, "a.jsonl, line 1: not valid JSON"),
        ("a.json", json.dumps(WIDE)[:-1], "cut off after row 2"),
        ("a.gz", gzip.compress(LINES.encode())[:-12], "a.gz: the data is cut off"),
        ("a.csv", CSV[:-12], "a.csv, line 5: the row is cut off"),
        ("a.csv", CSV + "3,Why,x", "a.csv, line 7: the row has 3 cells"),
        ("a.csv", CSV.replace("0.25", ""), "a.csv, line 3: score is missing"),
        ("a.csv", CSV.replace("0.25", "#DIV/0!"), "line 3: score is '#DIV/0!'"),
        ("a.csv", CSV.replace("007,0", "007,0.5"), "line 4: label is '0.5', but a label is 0 or 1"),
        ("a.csv", CSV.replace("2,Why,007", "1,Why,007"), "line 4: the prompt differs.*line 2"),
        ("a.csv", CSV.replace("2,Why,007", ",Why,007"), "line 4: the id is missing"),
        ("a.csv", CSV.replace("label,score", "Score,SCORE"), "line 2.*name the same column"),
        ("a.csv", "a,b\n1,2\n", "line 2: found no responses.*'a', 'b'.*--map"),
        ("a.jsonl", LINES.replace("0.25", "NaN"), r"line 1: scores\['score'\]\[1\] is .*NaN"),
        ("a.jsonl", LINES.replace("[0, 1]", "[0, 2]"), r"line 2: labels\[1\] is 2"),
        ("a.jsonl", LINES.replace("[0, 1]", "[0]"), "line 2.*responses has 2, labels has 1"),
        ("a.jsonl", LINES.replace('"007"', "null"), r"line 2: responses\[0\] is missing"),
        ("a.jsonl", LINES + LINES, "line 3: query '1' is already at .*line 1"),
        ("a.jsonl", LINES + "[1, 2]\n", "line 3, row 1: a row must have named fields"),
        ("a.jsonl", [LONG[0], {"id": 1, "response": "x", "label": 0}], "line 2: score.* missing"),
        ("a.jsonl", [{"labels": [1, 0], "features": [[1], [1, 2]]}], "line 1.*equally long"),
        ("a.jsonl", '{"labels": [1], "x": ' + "[" * 40 + "]" * 40 + "}", "line 1.*32 levels"),
        ("a.jsonl", '{"labels": ' + "[" * 100_000, "line 1.*32 levels"),
        ("a.csv", CSV + "Total,,,1,3", "line 7: the prompt is missing"),
        ("a.csv", CSV.replace("Café", "杭杠捕踩").encode("gbk"), "a.csv: the text is not UTF-8"),
        ("a.jsonl", '{"labels": [1],}', "line 1: not valid JSON"),
        ("a.json", '{"eval": {"t": [{"solution": "", "base_status": "ok"}]}}', "status is 'ok'"),
        ("a.jsonl", [LONG[0], WIDE[1]], "line 2: the file mixes"),
        ("a.jsonl", [{"responses": [], "labels": []}], "line 1: the pool is empty"),
        (
            "a.jsonl",
            [{"id": 1, "label": 1, "score": 1}, {"id": 2, "label": 0}],
            "line 2: the score",
        ),
        ("a.xlsx", b"PK\x03\x04", "a.xlsx: the file is a zip archive or a spreadsheet"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_an_error_names_file_row_and_cause(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(content, name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", '{"labels": [1]}\n{"prompt": "' + "x" * 5000 + '"}'),
        ("a.csv", "id,response\n1," + "x" * 5000),
        ("a.csv", 'id,response\n1,"' + "x\n" * 5000 + '"'),
    ],
    ids=["json", "long-line", "many-lines"],
)
def test_a_row_past_the_limit_is_refused(read, monkeypatch, name, content):
    monkeypatch.setattr(text, "MAX_ROW", 1000)
    with pytest.raises(InputError, match="line 2: the row is larger than the limit of 1,000"):
        read(content, name)


@pytest.mark.parametrize("name", ["a.jsonl.zst", "a.csv.zst", "a.jsonl.gz"])
def test_a_tiny_file_cannot_hold_a_huge_row(read, monkeypatch, name):
    import pyarrow

    monkeypatch.setattr(text, "_ALWAYS_ALLOWED", 1000)
    start, end = ("id,response\n1,", "") if "csv" in name else ('{"id": 1, "response": "', '"}')
    row = f"{start}{'x' * 10**6}{end}".encode()
    packed = pyarrow.compress(row, "gzip" if name.endswith("gz") else "zstd", asbytes=True)
    with pytest.raises(InputError, match=r"line \d: the row is larger .* for so small a file"):
        read(packed, name)
    assert len(read(row, name.rpartition(".")[0])[0]["responses"][0]) == 10**6


CHAT = [{"role": "system", "content": "Be exact."}, {"role": "user", "content": "1+1?"}]
MIXED = [WIDE[0] | {"prompt": '2+3?\n"Be brief."'}, WIDE[1] | {"prompt": CHAT}]


@pytest.mark.parametrize("typed", [True, False], ids=["arrow.json", "as a release stored it"])
def test_texts_and_messages_share_a_parquet_column_by_every_way_in(tmp_path, typed):
    import datasets
    import pandas
    import pyarrow.parquet

    save_pools(load_pools(MIXED), path := tmp_path / "a.parquet")
    if not typed:
        arrow = pyarrow.parquet.read_table(path)
        strings = arrow.schema.set(1, pyarrow.field("prompt", pyarrow.string()))
        pyarrow.parquet.write_table(arrow.cast(strings), path)
    dataset = datasets.Dataset.from_parquet(str(path), cache_dir=str(tmp_path / "cache"))
    for source in (path, dataset, pandas.read_parquet(path), pyarrow.parquet.read_table(path)):
        assert rows_of(source) == MIXED


def test_json_columns_of_datasets_are_decoded_at_any_depth(tmp_path):
    import datasets

    parts = [{"role": "user", "content": [{"type": "text", "text": "1+1?"}]}]
    nested = [WIDE[0] | {"prompt": CHAT}, WIDE[1] | {"prompt": parts}]
    for rows in (MIXED, nested):
        dataset = datasets.Dataset.from_list(rows, on_mixed_types="use_json")
        dataset.to_parquet(tmp_path / "a.parquet")
        for source in (dataset, dataset.data.table, tmp_path / "a.parquet"):
            assert rows_of(source) == rows_of(rows)


def test_a_table_spells_out_a_chat_prompt(read):
    for spelled in (json.dumps(CHAT), repr(CHAT)):
        content = table([["prompt", "response"], [spelled, "2"], ["[1, 2]", "3"]])
        assert [row["prompt"] for row in read(content, "in.csv")] == [CHAT, "[1, 2]"]


@given(
    st.lists(
        st.tuples(st.text(), st.booleans(), st.floats(allow_nan=False, allow_infinity=False)),
        min_size=1,
    )
)
def test_any_text_and_score_survive_a_round_trip(rows):
    responses, labels, scores = map(list, zip(*rows, strict=True))
    pool = Pool("q", "p", None, responses, labels=labels, scores={"s": scores})
    with tempfile.TemporaryDirectory() as folder:
        save_pools([pool], Path(folder, "a.jsonl.gz"))
        assert rows_of(Path(folder, "a.jsonl.gz")) == [as_row(pool)]


@given(st.data())
def test_a_damaged_file_reads_or_raises_an_input_error(data):
    name, content = data.draw(st.sampled_from([("a.csv", CSV), ("a.jsonl", LINES)]))
    start = data.draw(st.integers(0, len(content)))
    damaged = content.encode()[:start] + data.draw(st.binary(max_size=3))
    damaged += content.encode()[start + data.draw(st.integers(0, 9)) :]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(damaged)
        try:
            assert all(len(pool) for pool in load_pools(Path(folder, name)))
        except InputError as error:
            assert name in str(error)
