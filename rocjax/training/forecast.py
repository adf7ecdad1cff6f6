"""Says how long a run will take, once a few steps have been timed."""

import dataclasses
import logging
import statistics

from tqdm import tqdm

from rocjax.training import schedule
from rocjax.training.runs.config import ResolvedConfig

log = logging.getLogger(__name__)

_TIMED_STEPS = 7  # Their median leaves out the few that compile.
_RANKING_COST = 3  # in steps of the warm-up, which read only the correct responses


@dataclasses.dataclass
class Forecast:
    """Logs the time that is left, once in the next-token warm-up and once after it."""

    config: ResolvedConfig
    _durations: dict[bool, list[float]] = dataclasses.field(default_factory=dict)

    def note(self, step: int, seconds: float, duration: float, *, warming: bool) -> None:
        """Take in a step that ended at `seconds`, after it had taken `duration`."""
        config, durations = self.config, self._durations.setdefault(warming, [])
        if len(durations) == _TIMED_STEPS:
            return
        durations.append(duration)
        if len(durations) < _TIMED_STEPS:
            return
        typical, steps_left = statistics.median(durations), config.steps - step
        if warming:
            steps_left += (_RANKING_COST - 1) * (config.steps - schedule.warmup_steps(config))
        left = min(typical * steps_left, (config.max_seconds or float("inf")) - seconds)
        with tqdm.external_write_mode():
            log.info("A step takes %.3g s. Expect about %s more.", typical, _span(max(left, 0)))


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"
