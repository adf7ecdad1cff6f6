"""Do step labels raise Best-of-32 accuracy on `smollm`, beside outcome labels at equal time?

A program labels the steps. Both arms train the readout `steps` on the same batches for the same
number of updates, with the same compiled verifier. They differ only in `step_weight`.
"""

import argparse
import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import study
import tuned
from numpy.typing import NDArray

from rocjax import Config, Pool
from rocjax.cli.settings import start_jax
from rocjax.evaluation import mean_interval, paired_interval, paired_seeds_interval, seeds_interval

NS = [2, 8, 32]
TRAINING_RESPONSES = 32
ARMS = {"outcome labels": 0.0, "outcome and step labels": 1.0}
SHARED = Config(
    readout="steps",
    objective="bon:32",
    warm_start=0.1,
    batch_size=4,
    dtype="float32",
    micro_batch_tokens=1024,
)

# A step keeps its "then", because a decoder could not otherwise see whether the response goes on.
_AFTER_THEN = re.compile(r"(?<=[,.] [Tt]hen) ")
_EQUATION = re.compile(r"[A-Za-z ]*(\d+(?: [-+*] \d+)+) = (-?\d+)(?:[,.] [Tt]hen|\.)?", re.ASCII)


class Model(NamedTuple):
    """What a model trains with. Validation chooses each arm's rate, with the first seed."""

    settings: dict[str, Any]
    rates: tuple[float, ...]
    seeds: tuple[int, ...]


MODELS = {
    "tiny": Model({"model": "tiny", "tiny_layers": 3, "steps": 800}, (1e-3, 3e-3), (0, 1, 2)),
    "SmolLM2": Model(
        {"model": "HuggingFaceTB/SmolLM2-135M-Instruct", "tuning": "lora", "steps": 113},
        (1e-3,),
        (0,),
    ),
}


def label_steps(question: str, steps: Sequence[str]) -> list[int | None]:
    """An equation is right if it holds, and uses only the question's numbers and earlier results.

    By the last step, every number of the question must have been used. A step that is no equation
    gets no label. Whether an operation is the one that the question calls for is not checked.
    """
    known, labels = _numbers(question), list[int | None]()
    for step in steps:
        if not (match := _EQUATION.fullmatch(step.strip())):
            labels.append(None)
            known.update(_numbers(step))
            continue
        terms = match[1].replace(" - ", " + -").split(" + ")
        value = sum(math.prod(map(int, term.split(" * "))) for term in terms)
        labels.append(int(value == int(match[2]) and known >= _numbers(match[1])))
        known.add(match[2])
    if labels[-1] and not _numbers(question) <= _numbers(" ".join(steps).rpartition("=")[0]):
        labels[-1] = 0
    return labels


def _numbers(text: str) -> set[str]:
    return set(re.findall(r"\d+", text))


def with_steps(pool: Pool) -> Pool:
    steps = [_AFTER_THEN.split(response) for response in pool.need("responses")]
    labels = [label_steps(pool.prompt_text, own) for own in steps]
    return dataclasses.replace(pool, steps=steps, step_labels=labels)


def accuracy(
    data: dict[str, list[Pool]], folder: Path, config: Config, part: str
) -> NDArray[np.float64]:
    """`[queries, NS]` for a run's last weights, on the pools `val` or `test`."""
    out = folder / f"{config.step_weight:g}-{config.learning_rate:.0e}-{config.steps}-{config.seed}"

    def score() -> NDArray[np.float64]:
        return tuned.score(tuned.train(data["train"], out, config), data[part])

    kept = out.with_name(f"{out.name}.{part}-{len(data[part])}.npy")
    return tuned.bon(tuned.kept(kept, score), data[part], NS)


def train_arm(
    data: dict[str, list[Pool]], folder: Path, model: Model, weight: float
) -> tuple[float, NDArray[np.float64]]:
    """Return the chosen rate, and the `[seeds, test queries, NS]` accuracies."""
    config = dataclasses.replace(SHARED, **model.settings, step_weight=weight)
    config = dataclasses.replace(config, eval_every=math.ceil(model.settings["steps"] / 3))

    def of(part: str, rate: float, seed: int) -> NDArray[np.float64]:
        own = dataclasses.replace(config, learning_rate=rate, seed=seed)
        return accuracy(data, folder, own, part)

    rate = model.rates[0]
    if len(model.rates) > 1:
        rate = max(model.rates, key=lambda rate: of("val", rate, model.seeds[0])[:, -1].mean())
    return rate, np.stack([of("test", rate, seed) for seed in model.seeds])


def compare(data: dict[str, list[Pool]], folder: Path, name: str) -> list[list[str]]:
    rows, found = [], []
    for arm, weight in ARMS.items():
        rate, own = train_arm(data, folder / name, MODELS[name], weight)
        interval = seeds_interval(own) if len(own) > 1 else mean_interval(own[0])
        rows.append([f"{name}, {arm}", f"{rate:g}", *study.cells(interval)])
        found.append(own)
    outcome, steps = found
    several = len(steps) > 1
    gain = (
        paired_seeds_interval(steps, outcome) if several else paired_interval(steps[0], outcome[0])
    )
    return [*rows, [f"{name}, gain from step labels", "", *study.cells(gain, signed=True)]]


def references(test: Sequence[Pool]) -> list[list[str]]:
    """What needs no training. The program accepts a response if it labels every step right."""
    columns = {
        "A random pick": [np.zeros(len(pool)) for pool in test],
        "The generator's mean log-probability": [pool.column("logprob") for pool in test],
        "The labelling program itself": [
            [all(label == 1 for label in own) for own in pool.need("step_labels")] for pool in test
        ],
    }
    found = {
        name: tuned.bon(np.concatenate(own, dtype=float), test, NS) for name, own in columns.items()
    }
    return [[name, "", *study.cells(mean_interval(own))] for name, own in found.items()]


def main(args: argparse.Namespace) -> None:
    start_jax()
    data = {
        part: [with_steps(pool) for pool in study.load(args, f"smollm-{part}")]
        for part in ("train", "val", "test")
    }
    # A pool of one class would teach only one of the arms, and so give them different batches.
    first = [pool.take(range(TRAINING_RESPONSES)) for pool in data["train"]]
    data["train"] = [pool for pool in first if 0 < pool.need("labels").sum() < len(pool)]
    labels = [label for pool in data["train"] for own in pool.need("step_labels") for label in own]
    print(
        f"{len(data['train'])} training pools have {len(labels)} steps: {labels.count(1)} right, "
        f"{labels.count(0)} wrong and {labels.count(None)} without a label."
    )
    rows = [row for name in args.only for row in compare(data, args.out / "step-labels", name)]
    header = ["Verifier", "Rate", *(f"Bo{n}" for n in NS)]
    study.publish(args, "step-labels", study.table(header, [*references(data["test"]), *rows]))


if __name__ == "__main__":
    main(study.arguments(__doc__, tuple(MODELS)))
