"""Shows how a run is going: its recipe, the time left, each validation, and a last warning."""

import dataclasses
import logging
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rocjax.evaluation.figures.progress import plot_progress
from rocjax.evaluation.figures.style import save_figure
from rocjax.pools.targets import proxy_note
from rocjax.support.devices.mesh import is_first_process
from rocjax.support.errors import InputError
from rocjax.support.urls import as_url, upload
from rocjax.support.words import counted
from rocjax.training import schedule
from rocjax.training.config import ResolvedConfig, target_of
from rocjax.training.loss import Loss
from rocjax.training.runs.checkpoints import Record, best_record
from rocjax.training.runs.folder import Run
from rocjax.verifiers.options import kind_of
from rocjax.verifiers.transformer.options import scores_likelihood, trains_next_token

log = logging.getLogger(__name__)

_REDRAW_SECONDS = 30
_DRAWING_SHARE = 0.01  # of the run's time, at most, because the loop waits for it
_TIMED_STEPS = 7  # Their median leaves out the few that compile.
_RANKING_COST = 3  # in steps of the warm-up, which read only the correct responses


@dataclasses.dataclass
class Monitor:
    """Reports the validations of one run."""

    run: Run
    _due: float = dataclasses.field(default_factory=lambda: time.monotonic() + _REDRAW_SECONDS)

    def show(self, history: Sequence[Record]) -> None:
        """Log the latest validation, and now and then draw them all."""
        record = history[-1]
        rate = "" if record["learning_rate"] is None else f", rate {record['learning_rate']:.2g}"
        for name, head in record["heads"].items():
            which = f", {name}" if len(record["heads"]) > 1 else ""
            curve = ", ".join(f"Bo{n} {value:.3f}" for n, value in head["bon"].items())
            parts = [f"{record['measure']} at {curve}" if "measure" in record else curve]
            if "true_accuracy" in head:
                parts.append(f"true accuracy at {head['budget']} {head['true_accuracy']:.3f}")
            if head["auroc"] is not None:
                parts.append(f"AUROC {head['auroc']:.3f}")
            if "val_step_loss" in record:
                parts.append(f"step loss {record['val_step_loss']:.3f}")
            when = f"Step {record['step']}, {record['seconds']:.0f} s{rate}{which}"
            with tqdm.external_write_mode():
                log.info("%s: %s; spread %.3g", when, "; ".join(parts), head["spread"])
        if time.monotonic() > self._due:
            self.draw(history)

    def draw(self, history: Sequence[Record]) -> None:
        started = time.monotonic()
        # An earlier release's records, with which a resumed run may begin, have nothing to draw.
        if records := [record for record in history if "seconds" in record]:
            figure = plot_progress(records, best_record(history)["step"])
            save_figure(figure, self.run.folder / "progress.png", dpi=100)
        self._due = started + max(_REDRAW_SECONDS, (time.monotonic() - started) / _DRAWING_SHARE)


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


def announce(config: ResolvedConfig, loss: Loss, queries: int, val_queries: int) -> None:
    """Say what the run will do. Each of these settings may have been chosen for the user."""
    kind, warmup = kind_of(config), schedule.warmup_steps(config)
    verifier = [config.model, *[f"tuning {config.tuning}"] * kind.pretrained]
    if kind.transformer:
        likelihood = f" ({config.likelihood})" * scores_likelihood(config)
        verifier += [f"readout {config.readout}{likelihood}", config.dtype]
    log.info("Verifier: %s.", ", ".join(verifier))
    anchored = int(config.warm_start * (config.steps - warmup)) if loss.has_budget else 0
    main = config.objective
    if config.lm_weight and not loss.is_next_token:
        main += f" with lm_weight {config.lm_weight:g}"
    stages = [
        f"{counted(steps, 'step', 'steps')} of {name}"
        for steps, name in [
            (warmup, "the next-token loss"),
            (anchored, config.anchor),
            (config.steps - warmup - anchored, main),
        ]
        if steps
    ]
    rates = [config.lm_learning_rate if warmup else None, config.learning_rate]
    log.info(
        "Recipe: %s. Each step takes %d of %s. The learning rate peaks at %s.",
        ", then ".join(stages),
        min(config.batch_size, queries),
        counted(queries),
        " and then at ".join(f"{rate:g}" for rate in rates if rate),
    )
    limit = f" Training ends after {config.max_seconds:g} s at most." if config.max_seconds else ""
    every = counted(config.eval_every, "step", "steps")
    log.info("Validation: %s, every %s.%s", counted(val_queries), every, limit)
    if (target := target_of(config)).is_proxy:
        log.info("%s Labels play no part in training.", proxy_note(target))


def summary_writer() -> Any:
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise InputError("tensorboard needs rocjax's `tensorboard` extra.") from None
    return SummaryWriter


@contextmanager
def tensorboard(run: Run, config: ResolvedConfig, start: int) -> Iterator[Callable[[Record], None]]:
    """Yield a function that logs a record, for a run that goes on from the step `start`."""
    if not (config.tensorboard and is_first_process()):
        yield lambda _: None
        return
    folder = target = run.folder / "tensorboard"
    with ExitStack() as stack:
        if as_url(target):
            # An object cannot grow, so the events are written locally and uploaded whole.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rocjax-")))
            stack.callback(upload, folder, target)
        writer = stack.enter_context(summary_writer()(str(folder), purge_step=start + 1))

        def plot(record: Record) -> None:
            for name, value in _scalars(record).items():
                writer.add_scalar(name, value, record["step"])
            writer.flush()
            if as_url(target):
                upload(folder, target)

        yield plot


def _scalars(record: Record) -> dict[str, float]:
    """A record's numbers by name, for TensorBoard."""
    names = ("loss", "gradient_norm", "val_accuracy", "learning_rate", "seconds")
    found = {name: record.get(name) for name in (*names, "val_step_loss")}
    found[f"val_{record.get('measure', 'accuracy')}"] = found.pop("val_accuracy")
    for name, head in record["heads"].items():
        prefix = f"val/{name}/" if len(record["heads"]) > 1 else "val/"
        found |= {f"{prefix}bo{n}": value for n, value in head["bon"].items()}
        found |= {prefix + key: head.get(key) for key in ("auroc", "spread", "true_accuracy")}
    return {name: value for name, value in found.items() if value is not None}


def warn_of_scaling(history: Sequence[Record], config: ResolvedConfig) -> None:
    """Warn if the checkpoint that the run keeps does not gain from its budget."""
    if "val_step_loss" in (best := best_record(history)):
        return  # The validation pools are too small to tell.
    for name, head in best["heads"].items():
        if faults := head.get("warnings"):
            log.warning(
                "Warning: on the validation pools, the verifier trained with %s %s. %s",
                name,
                ", and ".join(faults),
                _remedy(config),
            )


def _remedy(config: ResolvedConfig) -> str:
    if not kind_of(config).pretrained:
        return "Try more steps or queries, a stronger model, or a smaller N."
    if not scores_likelihood(config):
        return (
            "A head often puts rare, strange responses on top. With a decoder, try --readout "
            "likelihood. Otherwise use a smaller N."
        )
    if not trains_next_token(config):
        return "Try --lm-weight 0.3 --lm-warmup 0.5 with full or LoRA tuning, or a smaller N."
    if config.likelihood == "sum":
        return "The sum favours short responses. Try --likelihood mean, more steps, or a smaller N."
    return "Try more steps or queries, a stronger model, or a smaller N."
