"""The demo: the real path from pools to a report, on generated data."""

import logging
from pathlib import Path

from rocjax.evaluation import Evaluation, evaluate
from rocjax.pools import arithmetic_pools, save_pools
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, claim_output, is_taken, write_text
from rocjax.support.urls import local_path
from rocjax.training.config import Config
from rocjax.training.train import train
from rocjax.verifiers.execution.encoding import shared_encodings

log = logging.getLogger(__name__)

_OBJECTIVES = {"low-budget": "bon:2", "high-budget": "bon:32", "baseline": "bce"}
_QUERIES = {"train": 400, "val": 100, "test": 300}
_MARKER = "GENERATED.txt"
_NOTE = (
    "The data is generated: worked arithmetic with several kinds of slip, labelled by computing. "
    "It shows how rocjax works, and says nothing about any language model."
)


@shared_encodings()
def demo(out: PathLike = "rocjax-demo") -> Evaluation:
    """Generate pools, train verifiers for `bon:2`, `bon:32` and `bce`, and write their report.

    Args:
        out: The folder for the pool files, the runs and `report.html`. An earlier demo's files are
            replaced.

    Returns:
        The three verifiers' evaluation on the test pools.
    """
    folder = local_path(out, "the demo's folder")
    if is_taken(folder) and not (folder / _MARKER).is_file():
        raise InputError(f"{folder} exists and is not an earlier demo. Choose another path.")
    with claim_output(folder, folder=True):
        return _fill(folder)


def _fill(folder: Path) -> Evaluation:
    write_text(folder / _MARKER, f"{_NOTE}\n")
    log.info(_NOTE)
    pools = {}
    for seed, (part, queries) in enumerate(_QUERIES.items()):
        pools[part] = arithmetic_pools(queries, 64, seed)
        save_pools(pools[part], folder / f"{part}.jsonl.gz", overwrite=True)
    test = pools["test"]
    for name, objective in _OBJECTIVES.items():
        log.info("Training the %s verifier with %s.", name, objective)
        config = Config(model="ngram", objective=objective, steps=200, eval_every=40)
        run = folder / "runs" / name
        verifier = train(pools["train"], run, config, val=pools["val"], overwrite=True)
        column = f"{name} ({objective})"
        scored = verifier.add_scores(pools["test"], column)  # the same pools, so encoded once
        test = [a.with_scores(column, b.scores[column]) for a, b in zip(test, scored, strict=True)]
    evaluation = evaluate(test)
    evaluation.save(folder, title="rocjax demo", note=_NOTE)
    return evaluation
