"""Compare objectives for a fully tuned language model, on `smollm-10k` and on `gsm8k`.

    python train/smollm_10k.py train data      # needs a GPU
    python train/smollm_10k.py report data     # needs only the stored scores and the data

On `smollm-10k`, every objective continues from one warm start on the next-token loss. Each tries
the same two learning rates with the first seed, and repeats the one that validation prefers with
two more seeds. Validation also chooses each run's checkpoint.

A finished run leaves one small file in OUT/scores, and is never trained again. Start `train`
several times at once to share the runs: each process takes the next run that no other has.
"""

import argparse
import dataclasses
import functools
import gc
import json
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from study import publish, table

import rocjax
from rocjax import evaluation
from rocjax.pools.public import data_file

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
SEEDS = (1, 2, 3)
RATES = (1e-4, 3e-5)
VALIDATIONS = 4  # in each run, beside the one of its starting weights
BUDGETS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
WARM_START = "warm-start"
# These decide a run's speed and memory, and not what it computes.
MACHINE_SETTINGS = ("activation_gb", "micro_batch_tokens", "remat", "shards", "gather")

Settings = dict[str, Any]
Floats = NDArray[np.floating]

TUNED = {"tuning": "full", "dtype": "bfloat16", "lm_warmup": 0.0}
LIKELIHOOD = TUNED | {
    "readout": "likelihood",
    "likelihood": "mean",
    "text_form": "trl",
    "lm_weight": 0.3,
    "warm_start": 0.0,
    "steps": 200,
    "batch_size": 48,
    "select": "bon:32",
}
NEXT_TOKEN = LIKELIHOOD | {"objective": "lm", "lm_weight": 1.0}
HEAD = TUNED | {
    "readout": "head",
    "lm_weight": 0.0,
    "warm_start": 0.5,
    "steps": 400,
    "batch_size": 8,
    "pool_size": 32,
    "select": "bon:16",
}
NGRAM = {"model": "ngram", "warm_start": 0.1, "steps": 1254, "batch_size": 32}  # four epochs


class Recipe(NamedTuple):
    """One row of the results."""

    settings: Settings
    rates: tuple[float, ...] = RATES
    seeds: tuple[int, ...] = SEEDS
    data: str = "smollm-10k"
    starts_warm: bool = True


# They train in this order, so that a study which is cut short has the figure's rows.
RECIPES = {
    WARM_START: Recipe(NEXT_TOKEN, (2e-4,), (0,), starts_warm=False),
    "bon:32": Recipe(LIKELIHOOD | {"objective": "bon:32"}),
    "bon:2": Recipe(LIKELIHOOD | {"objective": "bon:2", "select": "bon:2"}),
    "bt": Recipe(LIKELIHOOD | {"objective": "bt"}),
    "lambdarank:32": Recipe(LIKELIHOOD | {"objective": "lambdarank:32"}),
    "bce": Recipe(LIKELIHOOD | {"objective": "bce"}),
    "lm": Recipe(NEXT_TOKEN),
    "ngram": Recipe(NGRAM | {"objective": "bon:32"}, (0.04,), starts_warm=False),
    "gsm8k-bon:16": Recipe(HEAD | {"objective": "bon:16"}, (2e-4,), SEEDS, "gsm8k", False),
    "gsm8k-bt": Recipe(HEAD | {"objective": "bt"}, (2e-4,), SEEDS, "gsm8k", False),
}
VALIDATION_QUERIES = {"smollm-10k": 600, "gsm8k": 100}
# For each data set: the budgets of its table, and the rows to which the others are compared there.
TABLES = {
    "smollm-10k": ((2, 8, 32, 64), {"bon:2": 2, "bon:32": 32}),
    "gsm8k": ((2, 16, 32), {"gsm8k-bon:16": 16}),
}


class Run(NamedTuple):
    recipe: str
    rate: float
    seed: int

    @property
    def name(self) -> str:
        return f"{self.recipe.replace(':', '')}_{self.rate:.0e}_{self.seed}"


@dataclasses.dataclass(frozen=True)
class Study:
    """The folders of a study. `queries` cuts each split short, for a trial."""

    data: Path
    out: Path
    queries: int | None

    @functools.cache  # noqa: B019
    def pools(self, data: str, split: str) -> list[rocjax.Pool]:
        pools = rocjax.load_pools(data_file(self.data, f"{data}-{split}"))[: self.queries]
        return pools[: VALIDATION_QUERIES[data]] if split == "val" else pools

    def labels(self, data: str) -> NDArray[np.bool_]:
        """The test labels, end to end. Stored beside scores, they show whose scores those are."""
        return np.concatenate([pool.labels for pool in self.pools(data, "test")]).astype(bool)

    def path(self, run: Run) -> Path:
        return self.out / "scores" / f"{run.name}.npz"

    def store(self, run: Run, facts: Settings, val: Floats, test: Floats) -> None:
        path, labels = self.path(run), self.labels(RECIPES[run.recipe].data)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".partial").open("wb") as file:
            np.savez_compressed(file, facts=json.dumps(facts), val=val, test=test, labels=labels)
        path.with_suffix(".partial").replace(path)

    def facts(self, run: Run) -> Settings:
        """A finished run's `settings`, its validations' `history`, the `step` kept, and more."""
        with np.load(self.path(run)) as stored:
            return json.loads(stored["facts"].item())

    def test_scores(self, run: Run) -> list[Floats]:
        data = RECIPES[run.recipe].data
        with np.load(self.path(run)) as stored:
            if not np.array_equal(stored["labels"], self.labels(data)):
                raise SystemExit(f"{self.path(run)} has the scores of other test pools than these.")
            return np.split(stored["test"], np.cumsum([*map(len, self.pools(data, "test"))])[:-1])

    def best_validation(self, run: Run) -> float:
        """Step 0 is left out: it is the same at every rate, so it could only make them tie."""
        return max(record["val_accuracy"] for record in self.facts(run)["history"][1:])

    def runs(self, name: str) -> list[Run]:
        """A recipe's runs that are known so far. The further seeds wait for the choice of rate."""
        recipe = RECIPES[name]
        trials = [Run(name, rate, recipe.seeds[0]) for rate in recipe.rates]
        if len(trials) == 1:
            chosen = trials[0]
        elif all(self.path(run).exists() for run in trials):
            chosen = max(trials, key=self.best_validation)
        else:
            return trials
        return trials + [chosen._replace(seed=seed) for seed in recipe.seeds[1:]]

    def reported_runs(self, name: str) -> list[Run]:
        """The finished runs at the rate with the most seeds, or of those the best in validation."""
        recipe = RECIPES[name]
        rows = ([Run(name, rate, seed) for seed in recipe.seeds] for rate in recipe.rates)
        finished = [
            runs for row in rows if (runs := [run for run in row if self.path(run).exists()])
        ]
        return max(
            finished, key=lambda runs: (len(runs), self.best_validation(runs[0])), default=[]
        )


def settings_of(run: Run, study: Study, model: str, changes: Settings) -> Settings:
    recipe = RECIPES[run.recipe]
    settings = {"model": model} | recipe.settings | changes
    return settings | {
        "learning_rate": run.rate,
        "seed": run.seed,
        "eval_every": -(-settings["steps"] // VALIDATIONS),
        "val_queries": len(study.pools(recipe.data, "val")),
    }


def check_stored(run: Run, study: Study, settings: Settings) -> None:
    """Stop rather than put runs with different settings in one table."""
    facts = study.facts(run)
    stored = facts["settings"] | {"queries": facts["queries"]}
    asked = settings | {"queries": study.queries}
    for name in sorted((stored.keys() | asked.keys()) - {*MACHINE_SETTINGS}):
        if stored.get(name) != asked.get(name):
            raise SystemExit(
                f"{study.path(run)} was trained with {name} = {stored.get(name)}, and not "
                f"{asked.get(name)}. Choose another --out."
            )


def train_run(run: Run, study: Study, settings: Settings, keep: bool) -> None:
    started, recipe = time.perf_counter(), RECIPES[run.recipe]
    folder, warm_folder = study.out / "runs" / run.name, study.out / "runs" / WARM_START
    pools, val, test = (study.pools(recipe.data, split) for split in ("train", "val", "test"))
    config = rocjax.Config(**settings, init=str(warm_folder) if recipe.starts_warm else None)
    verifier = rocjax.train(pools, folder, config, val=val, resume=True)
    trained = time.perf_counter()
    if study.path(run).exists():
        print("The warm start's folder was gone. Further runs start from a new one.", flush=True)
    else:
        scores = [np.concatenate(verifier.score_pools(part), dtype="f4") for part in (val, test)]
        lines = (folder / "metrics.jsonl").read_text("utf-8").splitlines()
        facts = {
            "version": rocjax.__version__,
            "settings": settings,
            "queries": study.queries,
            "history": [json.loads(line) for line in lines],
            "step": verifier.summary["step"],
            "seconds": time.perf_counter() - started,
        }
        study.store(run, facts, *scores)
    print(
        f"{run.name}: {trained - started:.0f} s to train and {time.perf_counter() - trained:.0f} s "
        f"to score. It kept step {verifier.summary['step']}, with a validation accuracy of "
        f"{verifier.summary['validation']['accuracy']:.4f}.",
        flush=True,
    )
    if run.recipe == WARM_START:
        folder.rename(warm_folder)  # only now, so that no run starts from half a warm start
    elif not keep:
        shutil.rmtree(folder)


def startable_runs(study: Study, names: Sequence[str]) -> list[Run]:
    """The unfinished runs that wait for no other. If there are none, all are finished."""
    left = [run for name in names for run in study.runs(name) if not study.path(run).exists()]
    if (study.out / "runs" / WARM_START).exists():
        return left
    independent = [run for run in left if not RECIPES[run.recipe].starts_warm]
    needed = study.runs(WARM_START) if independent != left else []
    return [*dict.fromkeys(needed + independent)]


def train(study: Study, args: argparse.Namespace) -> None:
    changes = tomllib.loads("\n".join(args.set))
    settings = functools.partial(settings_of, study=study, model=args.model, changes=changes)
    wanted = {*args.only, *(WARM_START for name in args.only if RECIPES[name].starts_warm)}
    names = [name for name in RECIPES if name in wanted]
    for run in (run for name in names for run in study.runs(name) if study.path(run).exists()):
        check_stored(run, study, settings(run))
    (study.out / "locks").mkdir(parents=True, exist_ok=True)
    with rocjax.shared_encodings():
        while runs := startable_runs(study, names):
            for run in runs:
                lock = filelock.FileLock(study.out / "locks" / run.name)
                try:
                    held = lock.acquire(blocking=False)
                except filelock.Timeout:
                    continue
                with held:
                    if run in startable_runs(study, names):  # Another may just have finished it.
                        train_run(run, study, settings(run), args.keep_runs)
                        gc.collect()  # frees the weights
                break
            else:
                time.sleep(0.5)  # Other processes have them all, and further seeds may follow.


def accuracies(study: Study, runs: Sequence[Run]) -> dict[int, Floats]:
    """For each seed, the unbiased Best-of-N accuracy on the test pools, as `[queries, BUDGETS]`."""
    labels = [pool.labels for pool in study.pools(RECIPES[runs[0].recipe].data, "test")]
    rankings = {run.seed: rocjax.theory.rank_ragged(study.test_scores(run), labels) for run in runs}
    return {seed: ranking.bon(BUDGETS, replace=False) for seed, ranking in rankings.items()}


def difference(first: dict[int, Floats], second: dict[int, Floats]) -> evaluation.Interval:
    """Pair by query and by seed. A row with one run, such as the warm start, meets every seed."""
    seeds = sorted(first.keys() & second.keys())
    sides = (
        [[*row.values()] for row in (first, second)]
        if len(seeds) < 2
        else [[row[seed] for seed in seeds] for row in (first, second)]
    )
    minuend, subtrahend = np.broadcast_arrays(*sides)
    if len(minuend) == 1:
        return evaluation.paired_interval(minuend[0], subtrahend[0])
    return evaluation.paired_seeds_interval(minuend, subtrahend)


def mean(row: dict[int, Floats]) -> Floats:
    return np.mean([*row.values()], axis=(0, 1))


def results_table(
    study: Study, data: str, runs: dict[str, list[Run]], rows: dict[str, dict[int, Floats]]
) -> str:
    budgets, compared = TABLES[data]
    compared = {name: budget for name, budget in compared.items() if name in rows}

    def label(name: str) -> str:
        return "The warm start" if name == WARM_START else f"`{name.removeprefix(f'{data}-')}`"

    def cells(name: str) -> Iterator[str]:
        yield from (label(name), f"{runs[name][0].rate:.0e}".replace("e-0", "e-"))
        yield ", ".join(str(study.facts(run)["step"]) for run in runs[name])
        yield from (f"{mean(rows[name])[BUDGETS.index(n)]:.4f}" for n in budgets)
        for other, n in compared.items():
            gap, low, high = (x[BUDGETS.index(n)] for x in difference(rows[other], rows[name]))
            yield "" if other == name else f"{gap:+z.4f} ({low:+z.4f}, {high:+z.4f})"

    header = ["Trained with", "Rate", "Step kept, for each seed", *(f"Bo{n}" for n in budgets)]
    header += [f"{label(name)} − this, at Bo{n}" for name, n in compared.items()]
    return table(header, [[*cells(name)] for name in rows])


@evaluation.figure_style()
def crossing_figure(rows: dict[str, dict[int, Floats]], pools: Sequence[rocjax.Pool]) -> Figure:
    """Accuracy against N, beside the difference between the verifiers for a low and a high N."""
    figure, (left, right) = evaluation.new_figure(1, 2, panel=(4.2, 3.3))
    labels = {"bon:32": "Trained for Best-of-32", "bon:2": "Trained for Best-of-2"}
    labels |= {"bt": "Bradley-Terry"}
    styles = {name: evaluation.series_style(index) for index, name in enumerate(labels)}
    truth = [pool.labels for pool in pools]
    oracle = rocjax.theory.rank_ragged(truth, truth).pass_at(BUDGETS, replace=False).mean(0)
    left.plot(BUDGETS, oracle, color="grey", linestyle=":", label="A perfect verifier")
    marked = [at for at, n in enumerate(BUDGETS) if n.bit_count() == 1]
    for name, label in labels.items():
        left.plot(BUDGETS, mean(rows[name]), label=label, markevery=marked, **styles[name])
    left.set(ylabel="Test accuracy", title="Best-of-N accuracy")
    left.legend(loc="lower right")

    gap, low, high = 100 * np.array(difference(rows["bon:32"], rows["bon:2"]))
    right.axhline(0, color="black", linewidth=0.8)
    right.fill_between(BUDGETS, low, high, color="grey", alpha=0.2, lw=0, label="95% interval")
    for name, leads in (("bon:32", gap >= 0), ("bon:2", gap <= 0)):
        shade = {"color": styles[name]["color"], "label": f"{labels[name]} is better"}
        right.fill_between(BUDGETS, gap, where=leads, interpolate=True, alpha=0.75, lw=0, **shade)
    right.plot(BUDGETS, gap, color="black", marker="o", markersize=3, markevery=marked)
    right.set(ylabel="Points of accuracy", title="Trained for Best-of-32 − trained for Best-of-2")
    right.legend(loc="upper left")
    for axes in (left, right):
        evaluation.budget_axis(axes, "N, the samples for each query")
    return figure


def run_eval_and_paper(study: Study, data: str, runs: dict[str, list[Run]]) -> None:
    """`eval` gets every seed, and `paper` the first seed of each row."""
    pools = study.pools(data, "test")
    for run in (run for row in runs.values() for run in row):
        scored = zip(pools, study.test_scores(run), strict=True)
        pools = [pool.with_scores(run.name, scores) for pool, scores in scored]
    file = study.out / f"{data}-test-scored.jsonl.gz"
    rocjax.save_pools(pools, file, overwrite=True)
    columns = {name: [run.name for run in row] for name, row in runs.items()}
    flags = {
        "eval": [f"--only={column}" for row in columns.values() for column in row]
        + [f"--seeds-of={name}={','.join(row)}" for name, row in columns.items() if len(row) > 1],
        "paper": [f"--scorer={row[0]}" for row in columns.values()],
    }
    for command, chosen in flags.items():
        out = f"--out={study.out / f'{data}-{command}'}"
        subprocess.run([sys.executable, "-m", "rocjax", command, file, out, *chosen], check=True)


def report(study: Study, args: argparse.Namespace) -> None:
    finished = {name: runs for name in RECIPES if (runs := study.reported_runs(name))}
    if not finished:
        raise SystemExit(f"{study.out / 'scores'} has no finished row. Run `train` first.")
    for data in TABLES:
        if not (runs := {name: r for name, r in finished.items() if RECIPES[name].data == data}):
            continue
        rows = {name: accuracies(study, row) for name, row in runs.items()}
        drawn = rows.keys() >= {"bon:2", "bon:32", "bt"}
        figure = crossing_figure(rows, study.pools(data, "test")) if drawn else None
        publish(args, f"objectives-{data}", results_table(study, data, runs, rows), figure)
        if not args.table_only:
            run_eval_and_paper(study, data, runs)
    for name, recipe in RECIPES.items():
        if (count := len(finished.get(name, ()))) < len(recipe.seeds):
            print(f"Unfinished: {name} has {count} of {len(recipe.seeds)} seeds.")


def main(arguments: Sequence[str] | None = None) -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    commands = parser.add_subparsers(required=True)
    training = commands.add_parser("train", help="train the runs that have no stored scores")
    reporting = commands.add_parser("report", help="make the tables, figure and reports")
    for command, action in ((training, train), (reporting, report)):
        command.set_defaults(action=action)
        add = command.add_argument
        add("data", type=Path, help="the folder of `rocjax data`; missing sets are downloaded")
        add("--out", type=Path, default=Path("results/smollm-10k"), help="(default: %(default)s)")
        add("--queries", type=int, help="for a trial, use only this many queries of each split")
    add = training.add_argument
    add("--model", default=MODEL, help="a decoder's name or folder (default: %(default)s)")
    add("--only", nargs="+", choices=RECIPES, default=[*RECIPES], help="train only these rows")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="change settings, given as TOML")
    add("--keep-runs", action="store_true", help="keep the folders of finished runs")
    add = reporting.add_argument
    add("--table-only", action="store_true", help="do not run `rocjax eval` and `rocjax paper`")
    add("--docs", action="store_true", help="also rewrite the tables and the figure in docs/")
    args = parser.parse_args(arguments)
    args.action(Study(args.data, args.out.resolve(), args.queries), args)


if __name__ == "__main__":
    main()
