import pytest

from rocjax.pools import Pool, load_pools, save_pools, split_pools
from rocjax.support.errors import InputError

# Each of 20 questions is asked twice, under another id and in another spelling.
POOLS = [
    Pool(f"{n}-{copy}", prompt, responses=["a", "b"], labels=[1, 0])
    for n in range(20)
    for copy, prompt in enumerate([f"What is {n}?", f"what  is {n}? "])
]


def questions(pools):
    return {pool.id.partition("-")[0] for pool in pools}


def test_each_pool_is_in_one_part_with_the_others_of_its_prompt():
    parts = split_pools(POOLS)
    sizes = {name: (len(part), len(questions(part))) for name, part in parts.items()}
    assert sizes == {"train": (28, 14), "val": (4, 2), "test": (8, 4)}
    assert len(set().union(*map(questions, parts.values()))) == 20
    assert split_pools(POOLS, val=0.5)["test"] == parts["test"]
    assert split_pools(POOLS, seed=1)["test"] != parts["test"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": 20}, "shares of the queries"),
        ({"val": -0.1}, "shares of the queries"),
        ({"val": float("nan")}, "shares of the queries"),
        ({"val": 0.49, "test": 0.5}, "none for training"),
        ({"seed": -1}, "at least 0"),
    ],
)
def test_shares_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        split_pools(POOLS, **options)


def test_the_command_leaves_no_part_of_an_earlier_split(cli, tmp_path):
    save_pools(POOLS, tmp_path / "all.jsonl")
    command = ["split", tmp_path / "all.jsonl", "--out", tmp_path / "parts"]
    assert cli(*command)[0] == 0
    for name, part in split_pools(POOLS).items():
        assert [p.id for p in load_pools(tmp_path / f"parts/{name}.jsonl.gz")] == [
            p.id for p in part
        ]
    assert cli(*command, "--val", 0)[0] == 2
    assert cli(*command, "--val", 0, "--overwrite")[0] == 0
    files = {file.name: len(load_pools(file)) for file in (tmp_path / "parts").iterdir()}
    assert files == {"train.jsonl.gz": 32, "test.jsonl.gz": 8}
