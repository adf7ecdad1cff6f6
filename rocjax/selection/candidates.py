"""The grid of rules that a search considers, with their values. No grid depends on the labels."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from rocjax.pools import Pool
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers
from rocjax.selection.rule import Rule
from rocjax.selection.values import Orders, RankedPools, Values, VoteRuns
from rocjax.selection.votes import Floats, Ints, Vote, weighted_vote

_THRESHOLDS = 100
_SUPPORT_THRESHOLDS = 32
_WEIGHT_LEVELS = 100
_MAX_ORDERS = 128
_EVERY_N = 1024  # up to which every number of draws is a candidate
_ALPHAS = (0.125, 0.25, 0.5, 1, 2, 4)  # in standard deviations of a pool's scores
_CONFIDENCES = (0.75, 0.8, 0.85, 0.88, 0.9, 0.93, 0.95, 0.965, 0.98, 0.99, 0.995, 0.999)

Grid = tuple[str | None, list[Rule], Values]
"""A verifier or none, rules of one kind, and their values."""


def grids(
    pools: Sequence[Pool],
    verifiers: Sequence[str],
    answers: Answers | None,
    tokens: list[Floats] | None,
    cap: int,
    seed: int,
    target: Target,
) -> Iterator[Grid]:
    """Yield every candidate that draws at most `cap` responses; the votes only with `answers`."""
    draws, caps = _draws(cap), _caps(cap)
    for verifier in verifiers:
        ranked = RankedPools(pools, verifier, tokens, target)
        thresholds = _levels(np.concatenate([p.column(verifier) for p in pools]), _THRESHOLDS)
        yield verifier, [Rule(n) for n in draws.tolist()], ranked.best_of(draws)
        if rules := [Rule(most, level) for level in thresholds for most in caps]:
            yield verifier, rules, ranked.capped_rs(thresholds, caps)
    if answers is None:
        return
    orders = Orders(pools, answers, cap, tokens, most_orders=_MAX_ORDERS, seed=seed, target=target)
    yield from _vote_grids(orders, Vote("majority"), None, cap)
    for verifier in verifiers if cap > 1 else ():
        scores = [pool.column(verifier) for pool in pools]
        votes = [weighted_vote(np.concatenate(scores), _WEIGHT_LEVELS)]
        votes += [Vote("combined", alpha) for alpha in _alphas(scores)]
        for vote in votes:
            yield from _vote_grids(orders, vote, verifier, cap)


def _vote_grids(orders: Orders, vote: Vote, verifier: str | None, cap: int) -> Iterator[Grid]:
    runs, caps = VoteRuns(orders, vote, verifier, _CONFIDENCES), _caps(cap)
    base = Rule(1, vote=vote.kind, alpha=vote.alpha, quantiles=vote.quantiles)
    draws = _draws(cap)
    yield verifier, [dataclasses.replace(base, cap=n) for n in draws.tolist()], runs.fixed(draws)
    stops: list[tuple[float | None, float | None]] = [(None, level) for level in _CONFIDENCES]
    if vote.kind == "combined" and caps:
        # The supports that runs have after a few draws and after many, so that costs vary widely.
        seen = runs.support[np.minimum([1, *caps], orders.draws) - 1]
        stops += [(level, None) for level in _levels(seen[np.isfinite(seen)], _SUPPORT_THRESHOLDS)]
    rules = [
        dataclasses.replace(base, cap=most, threshold=threshold, confidence=confidence)
        for (threshold, confidence), most in itertools.product(stops, caps)
    ]
    if rules:
        yield verifier, rules, runs.early(stops, caps)


def _levels(values: Floats, most: int) -> Floats:
    """Each distinct value but the lowest, or else quantiles of the values."""
    if len(distinct := np.unique(values)) <= most:
        return distinct[1:]
    return np.unique(np.quantile(values, np.linspace(0, 1, most + 1)[1:-1], method="higher"))


def _draws(most: int) -> Ints:
    """Every small N, then those with three significant digits, the powers of two, and `most`.

    Valuing every N of a large pool would take a time that is square in its size.
    """
    n = np.arange(1, most + 1)
    step = 10 ** np.maximum(np.log10(n).astype(np.intp) - 2, 0)
    return n[(n <= _EVERY_N) | (n % step == 0) | (n & (n - 1) == 0) | (n == most)]


def _caps(most: int) -> list[int]:
    """2, 3, 4, 6, 8, 12, ... and `most`."""
    steps = {base * 2**power for power in range(most.bit_length()) for base in (2, 3)}
    return sorted(cap for cap in steps | {most} if 1 < cap <= most)


def _alphas(scores: Sequence[Floats]) -> list[float]:
    """Weights of agreement on the verifier's own scale. There are none if it ties every pool."""
    largest = max(np.abs(column).max() for column in scores) or 1.0  # so that no square overflows
    spread = largest * np.mean([np.std((column - column[0]) / largest) for column in scores])
    return [float(f"{share * spread:.2g}") for share in _ALPHAS] if spread else []
