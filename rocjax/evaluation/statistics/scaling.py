"""Whether a verifier gains from its budget: the check behind the warnings of `train` and `eval`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.targets import number_format
from rocjax.theory import Ranking

_ERRORS = 2  # standard errors by which a paired difference must exceed zero to count
_LEAST_FALL = 0.005  # of accuracy; a smaller one changes no decision, however certain it is


def doublings(largest: int) -> list[int]:
    """Return 1, 2, 4 and so on below `largest`, and then `largest`."""
    return [*(2**power for power in range((largest - 1).bit_length())), largest]


def scaling_faults(
    ranking: Ranking,
    n: int,
    at_budget: tuple[str, NDArray[np.float64]] | None = None,
    *,
    noun: str = "accuracy",
    values: Sequence[NDArray[Any]] | None = None,
) -> list[str]:
    """Say what is wrong with a verifier's scaling, in phrases that follow its name.

    Args:
        ranking: Its scores and the labels, with one pool for each query.
        n: The budget's number of responses. Best-of-N is without replacement.
        at_budget: The budget's name and each query's accuracy at it, if that is not Best-of-`n`.
        noun: What the mean value of the selected responses is called.
        values: Each pool's rewards, if the ranking holds those in place of labels.
    """
    budgets = doublings(min(n, int(ranking.size.max())))
    # What a pick can gain or lose at most, which is the unit of every tolerance below.
    if values is None:
        unit = float(not np.isnan(ranking.auroc()).all())
    else:
        unit = max(float(np.ptp(rewards)) for rewards in values)
    if budgets == [1] or not unit:
        return []  # Every verifier is as good as any other here.
    curve, faults, spec = ranking.bon(budgets, replace=False), [], number_format(unit)
    name, accuracy = at_budget or (f"Bo{budgets[-1]}", curve[:, -1])
    if not _is_clear(accuracy - ranking.base_rate, 1e-12 * unit):
        within = accuracy.mean() > ranking.base_rate.mean() + 5e-4 * unit
        faults.append(
            f"is no better than a random pick at {name}: {accuracy.mean():{spec}} against "
            f"{ranking.base_rate.mean():{spec}}"
            + (f", which is within the error of {len(accuracy)} queries" if within else "")
        )
    peak = int(curve.mean(0).argmax())
    if _is_clear(curve[:, peak] - curve[:, -1], _LEAST_FALL * unit):
        faults.append(
            f"loses {noun} as N grows: it falls from {curve[:, peak].mean():{spec}} at "
            f"Bo{budgets[peak]} to {curve[:, -1].mean():{spec}} at Bo{budgets[-1]}"
        )
    return faults


def _is_clear(gains: NDArray[np.float64], least: float) -> bool:
    error = gains.std(ddof=1) / len(gains) ** 0.5 if len(gains) > 1 else 0.0
    return bool(gains.mean() > max(_ERRORS * error, least))
