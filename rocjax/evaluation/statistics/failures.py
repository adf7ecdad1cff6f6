"""Why a verifier fails: its wrong top picks, the shortcuts that need no verifier, and its plateau.

A trait is what is known of a response without reading it: its length, or a field of its pool.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rocjax.evaluation.statistics.measured import LENGTH, MeasuredPools
from rocjax.evaluation.statistics.methods import Difference, Point
from rocjax.evaluation.statistics.queries import rank_pools
from rocjax.evaluation.statistics.simulation import Floats
from rocjax.pools import Pool
from rocjax.pools.splits import query_groups
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers, find_answers
from rocjax.selection.values import Orders, VoteRuns
from rocjax.selection.votes import NO_ANSWER, Vote
from rocjax.support.averaging import Averaging
from rocjax.support.intervals import UNBOUNDED, mean_interval
from rocjax.support.tables import Cell, Table, interval_cell
from rocjax.support.words import counted, shorten
from rocjax.theory import rank_ragged

_FOLDS = 10
_MOST_ORDERS = 200  # of each pool, over which the majority vote is averaged
_VALUES_SHOWN = 2  # of a field that holds names


@dataclass(frozen=True)
class Plateau:
    """The first budget that neither the next nor the best larger one clearly beats.

    Only budgets that the pools support count. The best larger one adds `gain`, if there is one.
    """

    n: int
    gain: Difference | None


class WrongPick(NamedTuple):
    """The positions of a pool, of its top-scored response, and of the best one that it lost to."""

    pool: int
    pick: int
    rival: int


class Contrast(NamedTuple):
    """A trait's mean over the wrong picks, their rivals, and all wrong responses of those pools.

    `low` and `high` are the 95% interval of `pick` − `rival`.
    """

    pick: float
    rival: float
    all_wrong: float
    low: float
    high: float


@dataclass(frozen=True, repr=False)
class Failures:
    """A verifier's wrong top picks beside their best correct rivals.

    Under rewards, a pick is wrong if its pool has a higher reward, and the rival has the highest.

    Attributes:
        verifier: The score column.
        pools: The evaluated pools.
        picks: For each pool with a wrong pick: `pool`, `pick` and `rival`, which are positions.
            Those whose score most exceeds the rival's come first.
        contrasts: By trait, its mean for the `pick`, the `rival` and `all_wrong` responses of
            these pools, and the interval from `low` to `high` of pick minus rival.
    """

    verifier: str
    pools: Sequence[Pool]
    picks: Sequence[WrongPick]
    contrasts: dict[str, Contrast]

    def table(self) -> Table:
        """Say how the wrong picks differ from their rivals.

        Returns:
            A table with a row for each trait.
        """
        rows = []
        for trait, (pick, rival, all_wrong, low, high) in self.contrasts.items():
            spec = ",.0f" if max(abs(pick), abs(rival)) >= 100 else ".3f"
            gap = interval_cell(pick - rival, low, high, f"+z{spec}", strong=low * high > 0)
            rows.append([trait, f"{pick:{spec}}", f"{rival:{spec}}", gap, f"{all_wrong:{spec}}"])
        caption = (
            f"Means over the {counted(len(self.picks))} in which {self.verifier} ranks a wrong "
            "response first although there is a better one, with 95% intervals. Where the pick "
            "differs from any wrong response, the verifier prefers that trait. Of a field's "
            "values, those that the picks most favour are shown, so their intervals are optimistic."
        )
        header = [self.verifier, "wrong pick", "best rival", "difference", "any wrong response"]
        return Table(header, rows, caption)

    def examples(self, count: int = 3, characters: int = 400) -> Table:
        """Show the picks of which the verifier was most sure.

        Args:
            count: How many.
            characters: The length beyond which a text loses its middle.

        Returns:
            A table of the query, the wrong pick and its rival.
        """
        rows = []
        for index, *places in self.picks[:count]:
            pool = self.pools[index]
            reference = "" if pool.reference is None else f", reference {pool.reference}"
            row = [Cell(shorten(pool.prompt_text, characters), shorten(pool.id + reference, 120))]
            for place in places:
                text = "" if pool.responses is None else shorten(pool.responses[place], characters)
                scores = pool.scores.get(self.verifier)  # Combined steps are not among them.
                score = "" if scores is None else f", score {scores[place]:.4g}"
                row.append(Cell(text, f"response {place + 1}{score}"))
            rows.append(row)
        caption = "The mistakes with the widest margin in score. Label slips show up here too."
        return Table(["query", "wrong pick", "best rival"], rows, caption, prose=(0, 1, 2))

    def __repr__(self) -> str:
        return f"<Failures of {self.verifier!r}: wrong picks in {counted(len(self.picks))}>"

    def __str__(self) -> str:
        return f"{self!r}\n{self.table().text()}"

    def _repr_html_(self) -> str:
        return self.table().html() + self.examples().html()


def failures(pools: Sequence[Pool], measured: MeasuredPools, verifier: str, seed: int) -> Failures:
    """Compare each wrong top pick with its rival. Tied scores are put in a random order."""
    rng, margins = np.random.default_rng(seed), {}
    for index, pool in enumerate(measured):
        keys = rng.random(len(pool)), (scores := pool.column(verifier))
        pick, rival = int(np.lexsort(keys)[-1]), int(np.lexsort((*keys, pool.values))[-1])
        if pick != rival:
            margins[WrongPick(index, pick, rival)] = scores[pick] - scores[rival]
    picks, contrasts = sorted(margins, key=lambda found: -margins[found]), {}
    failed = [measured[found.pool] for found in picks]
    for trait, columns in _numeric_traits(failed, picks) if len(picks) > 1 else ():
        values = np.array(
            [
                (column[pick], column[rival], column[pool.values < pool.values.max()].mean())
                for column, pool, (_, pick, rival) in zip(columns, failed, picks, strict=True)
            ]
        )
        gaps, groups = values[:, 0] - values[:, 1], query_groups(failed)
        _, low, high = mean_interval(gaps, bounds=UNBOUNDED, seed=seed, groups=groups)
        contrasts[trait] = Contrast._make([*values.mean(axis=0).tolist(), low, high])
    return Failures(verifier, pools, picks, contrasts)


def _numeric_traits(
    pools: MeasuredPools, picks: Sequence[WrongPick]
) -> Iterator[tuple[str, list[Floats]]]:
    """Each trait as numbers. A field of names gives those that are most often among the picks."""
    if answers := find_answers(pools):
        votes = [np.where(a == NO_ANSWER, 1, np.bincount(a)[a]) / len(a) for a in answers.numbers]
        yield "share of the pool with its answer", votes
    starts = np.cumsum([0, *map(len, pools)])
    for trait, column in _traits(pools):
        if column.dtype != object:
            yield trait, np.split(column, starts[1:-1])
            continue
        names, codes = np.unique(column, return_inverse=True)
        picked, rivals = (
            np.bincount(codes[starts[:-1] + places], minlength=len(names))
            for places in np.transpose(picks)[1:]
        )
        for code in np.argsort(rivals - picked, kind="stable")[
            : min(_VALUES_SHOWN, len(names) - 1)
        ]:
            yield f"{trait} is {names[code]}", np.split(1.0 * (codes == code), starts[1:-1])


def _traits(pools: MeasuredPools) -> Iterator[tuple[str, np.ndarray]]:
    """Each trait that differs within a pool, with the pools end to end.

    One that some pools lack is left out, and so is a number with gaps, which reads as names there.
    """
    for trait in pools[0].traits:
        columns = [pool.traits[trait] for pool in pools if trait in pool.traits]
        whole = len(columns) == len(pools) and len({column.dtype for column in columns}) == 1
        if whole and any((column != column[0]).any() for column in columns):
            yield trait, np.concatenate(columns)


def shortcuts(
    pools: MeasuredPools, budgets: Sequence[int], averaging: Averaging
) -> dict[str, list[Point]]:
    """Best-of-N with each trait as the only verifier.

    A number is tried from both ends. A field's names are ranked on the other nine tenths of the
    queries, so that no query's labels have a part in its scores.
    """
    scores = {}
    for trait, column in _traits(pools):
        if column.dtype == object:
            scores[f"{trait} alone"] = _cross_fitted(pools, column, averaging)
        elif trait == LENGTH:
            scores |= {"shortest response": -column, "longest response": column}
        else:
            scores |= {f"lowest {trait}": -column, f"highest {trait}": column}
    values, found = [pool.values for pool in pools], {}
    for name, flat in scores.items():
        columns = np.split(flat, np.cumsum(list(map(len, pools)))[:-1])
        ranking = rank_ragged(columns, values, graded=pools[0].graded)
        found[name] = _curve(ranking.bon(budgets, replace=False), budgets, averaging)
    return found


def _cross_fitted(pools: MeasuredPools, names: np.ndarray, averaging: Averaging) -> Floats:
    """How far the responses with each one's name lie above their pool's mean, in other folds."""
    query = np.arange(len(pools)) if averaging.groups is None else averaging.groups
    fold = np.random.default_rng(averaging.seed).permutation(query.max() + 1)[query] % _FOLDS
    cell = np.repeat(fold, list(map(len, pools))), np.unique(names, return_inverse=True)[1]
    totals, counts = np.zeros((2, _FOLDS, cell[1].max() + 1))
    np.add.at(totals, cell, np.concatenate([pool.values - pool.values.mean() for pool in pools]))
    np.add.at(counts, cell, 1)
    others = 1 - np.eye(_FOLDS)
    return (others @ totals / (others @ counts + 1))[cell]  # The 1 tempers a rare name.


def majority_vote(
    pools: MeasuredPools, answers: Answers, budgets: Sequence[int], averaging: Averaging
) -> list[Point]:
    """The vote without replacement, so that it can stand beside Best-of-N."""
    target, seed = Target("rewards" if pools[0].graded else "labels"), averaging.seed
    orders = Orders(pools, answers, budgets[-1], most_orders=_MOST_ORDERS, seed=seed, target=target)
    accuracy = VoteRuns(orders, Vote("majority"), None).fixed(np.array(budgets)).accuracy
    return _curve(accuracy, budgets, averaging)


def plateaus(
    pools: MeasuredPools,
    rows: Mapping[str, Sequence[str]],
    budgets: Sequence[int],
    averaging: Averaging,
) -> dict[str, Plateau]:
    """Where the gains of each row stop. `rows` gives their score columns."""

    def bon(runs: Sequence[str]) -> Floats:
        return np.array([rank_pools(pools, run).bon(budgets, replace=False) for run in runs])

    return {name: _plateau(bon(runs), budgets, averaging) for name, runs in rows.items()}


def _plateau(accuracy: Floats, budgets: Sequence[int], averaging: Averaging) -> Plateau:
    means, last = accuracy.mean(axis=(0, 1)), len(budgets) - 1
    if last:
        later = [[at + 1 + means[at + 1 :].argmax(), at + 1] for at in range(last)]
        earlier = [[at, at] for at in range(last)]
        gains = np.stack(averaging.gap(accuracy[..., later], accuracy[..., earlier]), axis=-1)
        for n, (by_best, by_next) in zip(budgets, gains.tolist(), strict=False):
            if max(by_best[1], by_next[1]) <= 1e-12 * averaging.unit:
                return Plateau(n, Difference(*by_best))
    return Plateau(budgets[last], None)


def _curve(accuracy: Floats, budgets: Sequence[int], averaging: Averaging) -> list[Point]:
    means = np.transpose(averaging.mean([accuracy])).tolist()
    return [Point(n, *mean) for n, mean in zip(budgets, means, strict=True)]
