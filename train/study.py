"""What the studies share: their arguments, their data, and how they print a table."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import rocjax
from rocjax.evaluation import save_figure
from rocjax.pools import two_cue_pools
from rocjax.pools.public import data_file

ROOT = Path(__file__).parents[1]


def arguments(description, parts=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data", type=Path, help="the folder of `rocjax data`; missing sets are downloaded"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="runs are kept here")
    parser.add_argument("--index", type=int, help="train only this part of a job array")
    parser.add_argument("--count", type=int, help="the size of that job array")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    return parser.parse_args()


def load(args, *names):
    return rocjax.load_pools([data_file(args.data, name) for name in names])


def two_cue():
    """Generated training, validation and test pools, as keywords of `run`."""
    parts = {"pools": (1024, 1), "val": (256, 2), "test": (1024, 3)}
    return {part: two_cue_pools(queries, 128, seed) for part, (queries, seed) in parts.items()}


def run(args, config, name=None, *, pools, val=None, test=None, **changes):
    """Run a sweep from configs/. None means that other parts of a job array are left."""
    grid = dataclasses.replace(rocjax.Sweep.load(ROOT / "configs" / f"{config}.toml"), **changes)
    out = args.out / (name or config)
    return rocjax.sweep(pools, out, grid, val=val, test=test, index=args.index, count=args.count)


def cells(interval, signed=False):
    """Format `mean (low, high)` for each budget. Bold: a rounded interval that excludes 0."""
    for mean, low, high in np.reshape(np.transpose(interval), (-1, 3)):
        sign = "+" if signed else ""
        value = f"{mean:{sign}z.3f}"
        value = f"**{value}**" if signed and round(low, 3) * round(high, 3) > 0 else value
        yield f"{value} ({low:{sign}z.3f}, {high:{sign}z.3f})"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(args, name, text, figure=None):
    """Print a result, and save its figure beside the runs."""
    print(f"\n{name}\n{text}", flush=True)
    if figure:
        save_figure(figure, args.out / f"{name}.png")
