"""What a budget counts: responses or their tokens, and a verifier's price for each response."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from rocjax.pools import Pool
from rocjax.pools.score_notes import score_note
from rocjax.selection.values import Values
from rocjax.selection.votes import Floats
from rocjax.support.errors import InputError, suggest

UNITS = ("responses", "tokens")


@dataclasses.dataclass(frozen=True, eq=False)
class Costs:
    """The unit of a budget, each verifier's price in it, and for tokens each pool's counts."""

    unit: str
    prices: dict[str, float]
    tokens: list[Floats] | None

    @classmethod
    def of(
        cls,
        pools: Sequence[Pool],
        verifiers: Sequence[str],
        unit: str = "responses",
        prices: Mapping[str, float] | None = None,
    ) -> Self:
        """Check the unit and the prices against the pools.

        A verifier with no price costs what the score columns that it reads cost, and else nothing.
        """
        if unit not in UNITS:
            raise InputError(f"There is no unit {unit!r}. {suggest(str(unit), UNITS)}")
        columns = {name for pool in pools for name in pool.scores}
        for name, price in (prices or {}).items():
            if name not in columns:
                raise InputError(
                    f"There is no verifier {name!r} to price. {suggest(str(name), columns)}"
                )
            if not (isinstance(price, numbers.Real) and 0 <= float(price) < math.inf):
                raise InputError(f"The price of {name!r} is {price!r}, but it must be 0 or more.")
        priced = {
            name: price for name in verifiers if (price := _price(pools[0], name, prices or {}))
        }
        costs = cls(unit, priced, [_tokens(pool) for pool in pools] if unit == "tokens" else None)
        if not costs.per_response:
            raise InputError(f"{pools[0].origin}: every count of `completion_tokens` is 0.")
        return costs

    @property
    def per_response(self) -> float:
        """The mean cost of generating one response for a query."""
        return 1.0 if self.tokens is None else float(np.mean([t.mean() for t in self.tokens]))

    def most(self, cap: int) -> float:
        """What the dearest rule with this cap costs for a query, on average."""
        return cap * (self.per_response + max(self.prices.values(), default=0))

    def spent(self, values: Values, verifier: str | None) -> Floats:
        """`[pools, rules]`: what the generator and the verifier cost together."""
        generated = values.responses if values.tokens is None else values.tokens
        return (
            generated + (0 if verifier is None else self.prices.get(verifier, 0)) * values.responses
        )


def _price(pool: Pool, verifier: str, prices: Mapping[str, float]) -> float:
    """A given price is a verifier's whole price. A column that is read twice is paid for once."""
    needed = list(score_note(pool, verifier).reads)
    for name in needed:  # which grows, by what the columns without a price read in turn
        if name not in prices:
            needed.extend([read for read in score_note(pool, name).reads if read not in needed])
    inherited = math.fsum(prices.get(name, 0) for name in set(needed))
    if verifier in prices and prices[verifier] < inherited:
        raise InputError(
            f"The price of {verifier} is {prices[verifier]:g}, but the score columns that it reads "
            f"cost {inherited:g}. A price must include them, so leave it out or raise it."
        )
    return float(prices.get(verifier, inherited))


def _tokens(pool: Pool) -> Floats:
    tokens = pool.tokens
    if tokens is None or np.isnan(tokens).any():
        raise InputError(
            f"{pool.origin}: a budget in tokens needs `completion_tokens` for every response. "
            "`rocjax generate --max-n 1` records them."
        )
    return tokens
