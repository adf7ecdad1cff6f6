"""Generated tasks, for the demo and for studies that need a known truth or very large pools."""

import operator
import random

import numpy as np

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError


def two_cue_pools(queries: int, responses: int, seed: int = 0) -> list[Pool]:
    """Generate pools of eight features on which no linear verifier suits every budget.

    A query's share of correct responses is uniform on (0.15, 0.45). Every feature is standard
    normal noise. The first adds 2 for correct responses, but 5 for 6% of the wrong ones: it is
    good on average and misleads at the top. The second adds 3 for 20% of the correct ones: it is
    weak on average and reliable at the top.

    Args:
        queries: The number of pools.
        responses: The number of responses in each.
        seed: Pools with different seeds are independent, so use one seed for each split.

    Returns:
        Pools with labels and `[responses, 8]` features, and no text.
    """
    _check_sizes(queries, responses)
    rng = np.random.default_rng(seed)
    pools = []
    for query in range(queries):
        correct = rng.random(responses) < rng.uniform(0.15, 0.45)
        features = rng.standard_normal((responses, 8))
        chance = rng.random(responses)
        features[:, 0] += np.where(correct, 2, 5 * (chance < 0.06))
        features[:, 1] += 3 * (correct & (chance < 0.2))
        labels = correct.astype(np.int8)
        pools.append(Pool(f"generated-two-cue-{seed}-{query}", labels=labels, features=features))
    return pools


_OPERATIONS = {
    "+": ("add", operator.add),
    "-": ("subtract", operator.sub),
    "*": ("multiply by", operator.mul),
}
_SLIPS = ("calculation", "operation", "copying", "omission")


def arithmetic_pools(queries: int, responses: int, seed: int = 0) -> list[Pool]:
    """Generate worked solutions to chains of arithmetic, labelled by computing the true result.

    A solution may miscalculate, use the wrong operation, miscopy a number or omit a step. It may
    leave steps to mental arithmetic, which hides a slip, and its tone is a weak cue.

    Args:
        queries: The number of pools.
        responses: The number of responses in each.
        seed: Pools with different seeds are independent, so use one seed for each split.

    Returns:
        Pools with a prompt, a reference, responses, answers and labels.
    """
    _check_sizes(queries, responses)
    rng = random.Random(seed)
    pools = []
    for query in range(queries):
        start = truth = rng.randint(20, 99)
        steps = [
            (sign, rng.randint(2, 9) if sign == "*" else rng.randint(11, 60))
            for sign in rng.choices(list(_OPERATIONS), k=rng.randint(3, 5))
        ]
        for sign, operand in steps:
            truth = _OPERATIONS[sign][1](truth, operand)
        orders = ", then ".join(f"{_OPERATIONS[sign][0]} {operand}" for sign, operand in steps)
        slip_rate, hidden_rate = rng.uniform(0.1, 0.5), rng.uniform(0.2, 0.95)
        solutions = [_solve(rng, start, steps, slip_rate, hidden_rate) for _ in range(responses)]
        pools.append(
            Pool(
                f"generated-arithmetic-{seed}-{query}",
                prompt=f"Start with {start}, then {orders}. What is the result?",
                reference=str(truth),
                responses=[text for text, _ in solutions],
                answers=[str(answer) for _, answer in solutions],
                labels=np.array([answer == truth for _, answer in solutions], np.int8),
            )
        )
    return pools


def _solve(
    rng: random.Random,
    value: int,
    steps: list[tuple[str, int]],
    slip_rate: float,
    hidden_rate: float,
) -> tuple[str, int]:
    """Write one solution, and return it with its answer."""
    lines = [f"We start with {value}."]
    slipped = False
    for sign, operand in steps:
        slip = rng.choice(_SLIPS) if rng.random() < slip_rate else None
        slipped |= slip is not None
        if slip == "omission":
            continue
        if slip == "operation":
            sign = rng.choice([other for other in _OPERATIONS if other != sign])
        if slip == "copying":
            operand += rng.choice((-1, 1, 10))
        result = _OPERATIONS[sign][1](value, operand)
        if slip == "calculation":
            result += rng.choice((-10, -2, -1, 1, 2, 10))
        if rng.random() < hidden_rate:
            lines.append(f"In my head, the next step gives {result}.")
        else:
            lines.append(f"Next, {value} {sign} {operand} = {result}.")
        value = result
    if rng.random() < (0.3 if slipped else 0.1):
        lines.append(rng.choice(("That seems about right.", "I think that is it.")))
    if rng.random() < (0.02 if slipped else 0.1):
        lines.append("Working backwards returns to the start.")
    return " ".join([*lines, f"The answer is {value}."]), value


def _check_sizes(queries: int, responses: int) -> None:
    if queries < 1 or responses < 1:
        raise InputError(f"Cannot generate {queries} queries of {responses} responses.")
