"""Draw the counterpart of each kind of result figure in "ROC-n-reroll", and check its claims.

The synthetic figures come from analytic ROC curves. The empirical ones come from two verifiers that
are trained here and evaluated on held-out queries, beside any score columns that the pools have.
The paper's own Qwen and Llama samples are not used. For a scorer that you have already, use
`rocjax paper`.
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import rocjax
from rocjax.evaluation import save_figure
from rocjax.evaluation.paper import claims, synthetic
from rocjax.evaluation.paper.study import study
from rocjax.pools import arithmetic_pools
from rocjax.pools.public import data_file
from rocjax.support.urls import local_argument

OBJECTIVES = ("bon:16", "bce")
DOCS = Path(__file__).parents[1] / "docs"
START, END = "<!-- written by eval/paper_figures.py -->\n", "<!-- end of written part -->\n"


@dataclasses.dataclass(frozen=True)
class DataSet:
    name: str
    train: list
    test: list
    val: list | None = None
    large: list[rocjax.Pool] = dataclasses.field(default_factory=list)  # for one query's figures


def generated() -> DataSet:
    test = arithmetic_pools(200, 1000, seed=1)
    held_out = {pool.prompt for pool in test}
    train = [pool for pool in arithmetic_pools(1500, 32) if pool.prompt not in held_out]
    return DataSet("Generated", train, test)


def split(name: str, pools: list) -> DataSet:
    """Hold out two fifths of the prompts, and with each prompt all of its pools."""
    keys = [pool.prompt_text or pool.id for pool in pools]
    distinct = list(dict.fromkeys(keys))
    if len(distinct) < 5:
        raise rocjax.InputError("Training and holding out need at least five queries.")
    order = np.random.default_rng(0).permutation(len(distinct))
    held_out = {distinct[i] for i in order[: 2 * len(distinct) // 5]}
    train = [pool for pool, key in zip(pools, keys, strict=True) if key not in held_out]
    return DataSet(name, train, [p for p, key in zip(pools, keys, strict=True) if key in held_out])


def data_sets(args: argparse.Namespace) -> list[DataSet]:
    if args.docs:

        def load(name: str, *parts: str) -> list[list[rocjax.Pool]]:
            return [rocjax.load_pools(data_file(args.docs, f"{name}-{part}")) for part in parts]

        return [
            DataSet("SmolLM", *load("smollm", "train", "test", "val", "large")),
            generated(),
            DataSet("GSM8K", *load("gsm8k", "train", "test", "val")),
            split("CRUXEval", rocjax.load_pools(data_file(args.docs, "cruxeval"))),
        ]
    if args.pool is None:
        return [generated()]
    name, pools = Path(args.pool).name.split(".")[0], rocjax.load_pools(args.pool)
    return [
        DataSet(name, rocjax.load_pools(args.train), pools) if args.train else split(name, pools)
    ]


def scored(data: DataSet, model: str | None, steps: int | None) -> tuple[list, list, str]:
    """The test and large pools, with the trained verifiers' scores first, and what was trained."""
    columns, held_out = {}, data.test + data.large
    for objective in OBJECTIVES:
        config = rocjax.Config(model=model, objective=objective, steps=steps)
        with tempfile.TemporaryDirectory() as run:
            verifier = rocjax.train(data.train, run, config, val=data.val)
            columns[f"{verifier.config.model} {objective}"] = verifier.score_pools(held_out)
    pools = []
    for i, pool in enumerate(held_out):
        trained = {name: column[i] for name, column in columns.items()}
        pools.append(dataclasses.replace(pool, scores=trained | dict(pool.scores) | trained))
    pools, large = pools[: len(data.test)], pools[len(data.test) :]
    size = np.median([len(pool) for pool in pools])
    training = (
        f"Trained with seed 0 on {len(data.train):,} queries: {', '.join(columns)}. Measured on "
        f"{len(pools):,} others, with a median of {size:,.0f} responses."
    )
    return pools, large, training


def save(figures: dict, prefix: Path, *, for_docs: bool) -> None:
    for name, figure in figures.items():
        png = Path(f"{prefix}-{name}.png")
        save_figure(figure, png, dpi=110 if for_docs else 200)
        if for_docs:  # a palette makes the file a third of the size
            Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                png, optimize=True
            )
        else:
            save_figure(figure, png.with_suffix(".pdf"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("pool", nargs="?", help="labelled pools (default: generated pools of 1,000 responses)")
    add("--train", metavar="POOL", help="train on these, and not on three fifths of the pools")
    add("--model", help="the verifiers' model (default: that of `rocjax train`)")
    add("--steps", type=int, help="training steps (default: by model)")
    add("--query", metavar="ID", help="the held-out query to draw (default: a typical one)")
    add("--out", type=local_argument, default=Path("results/paper"), help="default: %(default)s")
    add("--overwrite", action="store_true", help="write into an --out that holds files")
    add(
        "--docs",
        type=local_argument,
        metavar="DATA",
        help="refresh the docs from this folder of `rocjax data`; missing sets are downloaded",
    )
    args = parser.parse_args()
    if (args.train and not args.pool) or (args.docs and (args.pool or args.query)):
        parser.error("--train needs a pool, and --docs takes no pool or --query")
    if not (args.docs or args.overwrite) and args.out.exists() and any(args.out.iterdir()):
        parser.error(f"{args.out} holds files. Choose another --out, or pass --overwrite.")
    folder = DOCS / "figures" if args.docs else args.out
    findings, descriptions = {}, {}
    try:
        for data in data_sets(args):
            pools, large, training = scored(data, args.model, args.steps)
            found = study(pools, query=args.query, large=large)
            findings[data.name] = found.findings
            descriptions[data.name] = f"{training} {found.description}"
            save(found.figures, folder / f"paper-{data.name.lower()}", for_docs=bool(args.docs))
    except rocjax.InputError as error:
        parser.error(str(error))
    save(synthetic.draw(), folder / "paper", for_docs=bool(args.docs))
    text = claims.markdown(findings, descriptions)
    if args.docs:
        page = (DOCS / "paper-claims.md").read_text(encoding="utf-8")
        page = f"{page.split(START)[0]}{START}\n{text}\n{END}{page.split(END)[1]}"
        (DOCS / "paper-claims.md").write_text(page, encoding="utf-8")
    else:
        (folder / "claims.md").write_text(text, encoding="utf-8")
    print(f"{text}\nFigures: {folder}")


if __name__ == "__main__":
    main()
