"""What changes with the step. Pure functions of it, so that a resumed run needs no other state.

A `position` is a step, or under a time limit the step that the clock has reached.
"""

import math

import numpy as np

from rocjax.training.config import ResolvedConfig
from rocjax.training.loss import Mix

_RISING_SHARE = 0.05  # share of the steps over which the learning rate rises
_FINAL_RATE_SHARE = 0.05  # share of the peak rate that is left at the end
# Most of a likelihood's accuracy comes from the warm-up, so it is the last to be cut short.
_WARMUP_TIME_SHARE = 0.85


def position(config: ResolvedConfig, step: int, seconds: float) -> float:
    """How far a run is, in steps. It has ended at `config.steps`."""
    if config.max_seconds is None:
        return step
    if not (warmup := _separate_warmup(config)):
        return max(step, config.steps * seconds / config.max_seconds)
    shares = 0, max(_WARMUP_TIME_SHARE, config.lm_warmup), 1
    clock = np.interp(seconds / config.max_seconds, shares, (0, warmup, config.steps))
    return max(step, float(clock))


def warmup_steps(config: ResolvedConfig) -> int:
    """The steps on the next-token loss alone."""
    return int(config.lm_warmup * config.steps)


def _separate_warmup(config: ResolvedConfig) -> int:
    """The steps of a warm-up that has its own schedule, and otherwise 0."""
    return warmup_steps(config) if config.lm_learning_rate else 0


def learning_rate(config: ResolvedConfig, step: float) -> float:
    """A linear rise and a cosine fall, and before that another if the warm-up has its own."""
    warmup = _separate_warmup(config)
    if config.lm_learning_rate and step < warmup:
        return _rise_and_fall(config.lm_learning_rate, step, warmup)
    return _rise_and_fall(config.learning_rate, step - warmup, config.steps - warmup)


def _rise_and_fall(peak: float, step: float, steps: int) -> float:
    rise = min(1.0, (step + 1) / (_RISING_SHARE * steps))
    fall = _FINAL_RATE_SHARE + (1 - _FINAL_RATE_SHARE) * math.cos(math.pi / 2 * step / steps) ** 2
    return peak * rise * fall


def mix(config: ResolvedConfig, step: float) -> Mix:
    """The anchor alone for the warm start, then the budget, at a moving temperature."""
    start = warmup_steps(config)
    start += int(config.warm_start * (config.steps - start))
    cooling = (config.final_temperature or config.temperature) / config.temperature
    progress = min(max(step - start, 0) / max(config.steps - 1 - start, 1), 1)
    return Mix(config.temperature * cooling**progress, step < start, config.anchor_weight)
