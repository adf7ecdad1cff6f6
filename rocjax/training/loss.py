"""From the names in a config to the loss of a batch and its gradient by the scores."""

import dataclasses
import functools
import re
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from rocjax import objectives
from rocjax.objectives import Budget
from rocjax.support.errors import InputError, suggest
from rocjax.training.runs.config import Config, head_names, target_of
from rocjax.verifiers.options import CUSTOM
from rocjax.verifiers.transformer.options import trains_next_token

Objective = Callable[..., Array]
"""`objective(scores, labels, where=where)` maps `[pools, K]` to each pool's loss."""

BASELINES: dict[str, Objective] = {
    "bce": objectives.bce_loss,
    "bt": objectives.bradley_terry_loss,
    "dpo": objectives.bradley_terry_loss,  # on the log-ratio
    "softmax": objectives.softmax_loss,
    "softmax-mass": objectives.softmax_mass_loss,
    "pauc": objectives.partial_auc_loss,
    "regression": objectives.regression_loss,
}
NEXT_TOKEN = "lm"
STEP_LABELS = "steps"
# Families of objectives, by their name up to any colon.
_PAIRWISE = ("bt", "dpo", "pauc", "lambdarank")
_NEED_LABELS = ("bce", "softmax", "softmax-mass", "pauc")
_POINTWISE = ("bce", "regression")
_BASELINE_SELECTION = "bon:2-64"
_LAMBDARANK = re.compile(r"lambdarank:([2-9]|[1-9]\d{1,8})", re.ASCII)
_LOG_OFFSET = 0.02  # bounds the weight that the logarithm gives to hopeless pools


@dataclasses.dataclass(frozen=True)
class Head:
    """One output of a verifier: what it is trained with, and the budget that validates it."""

    name: str
    objective: Budget | Objective
    # Left out of comparisons, because it is no reason to compile the loss again.
    select: str = dataclasses.field(compare=False)
    log_ratio: bool = False

    @property
    def is_capped_rs(self) -> bool:
        return isinstance(self.objective, Budget) and self.objective.rule == "crs"


def parse_budget(text: str) -> Budget:
    try:
        return Budget.parse(text)
    except ValueError as error:
        raise InputError(f"Cannot use the budget {text!r}: {error}.") from None


@functools.cache
def parse_objective(name: str) -> Budget | Objective:
    if name in BASELINES:
        return BASELINES[name]
    if name in (NEXT_TOKEN, STEP_LABELS):
        return _no_loss
    if match := re.fullmatch(r"pauc:(0?\.0*[1-9]\d*)", name):
        return functools.partial(objectives.partial_auc_loss, max_fpr=float(match[1]))
    if n := lambdarank_n(name):
        return functools.partial(objectives.lambdarank_loss, n=n)
    if _family(name) == "lambdarank":
        raise InputError(f"Cannot use {name!r}: give one N of at least 2, as in lambdarank:32.")
    if _family(name) in ("bon", "rs", "crs"):
        return parse_budget(name)
    if name == CUSTOM:
        raise InputError("This run has an objective of its own: pass it to rocjax.train.")
    examples = [*BASELINES, NEXT_TOKEN, STEP_LABELS, "pauc:0.2", "lambdarank:32"]
    examples += ["bon:16", "bon:2-64", "rs:8", "crs:4/25"]
    raise InputError(f"Unknown objective {name!r}. {suggest(name, examples)}")


def lambdarank_n(name: str) -> int | None:
    return int(match[1]) if (match := _LAMBDARANK.fullmatch(name)) else None


def _family(name: str) -> str:
    return name.partition(":")[0]


def _no_loss(scores: Array, labels: Array, *, where: Array) -> Array:
    return jnp.zeros(len(scores))


def _pooled_mean(sums: Array, counts: Array, where: Array) -> Array:
    """Each pool's mean over the tokens or steps of these responses, or 0 without any."""
    count = jax.lax.stop_gradient(jnp.where(where, counts, 0).sum(-1))
    return jnp.where(where, sums, 0).sum(-1) / jnp.maximum(count, 1)


def _in_groups(
    objective: Objective, size: int, scores: Array, values: Array, where: Array
) -> Array:
    """Average a pairwise loss over the groups of `size` neighbours that hold a pair."""
    scores, values, where = (
        jnp.pad(own, [(0, 0), (0, -own.shape[1] % size)]).reshape(len(own), -1, size)
        for own in (scores, values, where)
    )
    top = jnp.max(values, -1, where=where, initial=-jnp.inf, keepdims=True)
    count = (where & (values < top)).any(-1).sum(-1)
    return jnp.asarray(objective(scores, values, where=where).sum(-1) / jnp.maximum(count, 1))


def _own_budget(name: str, objective: Budget | Objective) -> str:
    """The budget that validates an objective unless the config names another."""
    if n := lambdarank_n(name):
        return f"bon:{n}"
    return name if isinstance(objective, Budget) else _BASELINE_SELECTION


class Mix(NamedTuple):
    """The parts of a budget's loss that change from step to step."""

    temperature: float
    warming: bool
    anchor_weight: float


class _Scored(NamedTuple):
    """One head's scores and what they are measured against, each `[pools, K]`."""

    scores: Array
    labels: Array
    rewards: Array | None
    where: Array


@dataclasses.dataclass(frozen=True)
class Loss:
    """A batch's loss. A budget gets the anchor; any other objective is used as it is.

    `auxiliary` names the verifier's outputs that follow its heads. Under a `graded` target, all
    that can take rewards does so, and the rest takes the labels that a threshold made of them.
    """

    heads: tuple[Head, ...]
    anchor: str
    logarithm: bool
    replace: bool = True
    lm_weight: float = 0.0
    auxiliary: tuple[str, ...] = ()
    step_weight: float = 0.0
    graded: bool = False
    pair_size: int | None = None

    @classmethod
    def of(cls, config: Config, custom: Objective | None = None) -> Self:
        names = head_names(config)
        if len(set(names)) < len(names):
            raise InputError(f"The objective {config.objective!r} names one head twice.")
        heads = []
        for name in names:
            objective = custom or parse_objective(name)
            select = _own_budget(name, objective)
            parse_budget(config.select or select)
            ratio = config.log_ratio or name == "dpo"
            heads.append(Head(name, objective, config.select or select, ratio))
        loss = cls(
            tuple(heads),
            config.anchor,
            config.logarithm,
            config.replace,
            config.lm_weight or 0.0,
            step_weight=config.step_weight or 0.0,
            graded=target_of(config).graded,
            pair_size=config.pair_size,
        )
        if loss.graded and config.reward_threshold is None:
            loss._refuse_what_needs_labels(config)
        return loss

    def _refuse_what_needs_labels(self, config: Config) -> None:
        needy = [head.name for head in self.heads if _family(head.name) in _NEED_LABELS]
        if self.anchor in _NEED_LABELS and self.has_budget:
            needy.append(f"The anchor {self.anchor}")
        if trains_next_token(config) or self.is_next_token:
            needy.append("The next-token loss")
        if needy:
            raise InputError(
                f"{needy[0]} needs correct and wrong responses, but the target "
                f"{config.target_from} is graded. Set --reward-threshold to the least reward that "
                "counts as correct, or use only what takes rewards: a budget, bt, lambdarank or "
                "regression."
            )

    def reading(self, auxiliary: tuple[str, ...], config: Config) -> Self:
        """Return the loss for a verifier with these outputs, if they are all that it needs."""
        next_token = trains_next_token(config) or self.is_next_token
        needed = {"log_probability", "tokens"} if next_token else set()
        needed |= {"log_probability", "likelihood_weight"} if self.has_reference else set()
        if self.step_weight and not {"step_loss", "labelled_steps"} <= set(auxiliary):
            raise InputError(
                "The step labels' loss needs a verifier that scores steps: use --readout steps, or "
                "give your own verifier the auxiliary_outputs step_loss and labelled_steps."
            )
        if missing := sorted(needed - set(auxiliary)):
            raise InputError(
                f"The loss needs the verifier's auxiliary_outputs to have {', '.join(missing)}."
            )
        lm_weight = self.lm_weight or float(self.is_next_token)
        return dataclasses.replace(self, auxiliary=auxiliary, lm_weight=lm_weight)

    def next_token_alone(self) -> Self:
        """The loss of the warm-up."""
        if self.is_next_token:
            return dataclasses.replace(self, step_weight=0.0)
        heads = tuple(Head(NEXT_TOKEN, _no_loss, head.select) for head in self.heads)
        return dataclasses.replace(self, heads=heads, lm_weight=1.0, step_weight=0.0)

    @property
    def is_next_token(self) -> bool:
        return self.heads[0].name == NEXT_TOKEN

    @property
    def is_step_labels(self) -> bool:
        return self.heads[0].name == STEP_LABELS

    @property
    def has_budget(self) -> bool:
        return any(isinstance(head.objective, Budget) for head in self.heads)

    @property
    def ranks_rewards(self) -> bool:
        """Whether a head tells responses apart that have the same label."""
        return self.graded and any(_family(head.name) not in _NEED_LABELS for head in self.heads)

    @property
    def has_reference(self) -> bool:
        """Whether it needs the starting model's log-probabilities."""
        return any(head.log_ratio for head in self.heads)

    @property
    def couples_pools(self) -> bool:
        """Whether a pool's loss may depend on the others, as through capped RS's one threshold."""
        return any(head.is_capped_rs or head.name == CUSTOM for head in self.heads)

    def sees_offset(self, head: Head) -> bool:
        """Whether adding one number to all of a head's scores can change the loss."""
        anchored = isinstance(head.objective, Budget) and self.anchor == "bce"
        return anchored or head.name in (*_POINTWISE, CUSTOM) or bool(self.step_weight)

    def only_ranks(self, config: Config) -> bool:
        """Whether pools with one class have no gradient, the next-token and step losses aside."""
        anchored = self.has_budget and bool(config.anchor_weight or config.warm_start)
        pointwise = any(head.name in _POINTWISE for head in self.heads) or (
            anchored and self.anchor == "bce"
        )
        return not (pointwise or self.couples_pools)

    def check_shapes(self) -> None:
        """Trace the loss, to find a fault in a user's objective before training starts."""
        labels = jnp.zeros((2, 3))
        scores = jnp.zeros((2, 3, len(self.heads)))
        plain = tuple(dataclasses.replace(head, log_ratio=False) for head in self.heads)
        objectives_only = Loss(plain, self.anchor, self.logarithm)
        jax.eval_shape(objectives_only, scores, labels, labels == 0, Mix(1.0, False, 0.0))

    def __call__(
        self,
        outputs: Array,
        labels: Array,
        where: Array,
        mix: Mix,
        reference: Array | None = None,
        rewards: Array | None = None,
    ) -> Array:
        """Return the mean over heads and real pools.

        `outputs` is `[pools, K, heads + auxiliary]`, and `reference` is `[pools, K, 1]`: the
        starting model's log-probability of each response. `rewards` are standard ones.
        """
        assert self.graded == (rewards is not None)
        real, heads = where.any(-1), len(self.heads)
        named = {name: outputs[..., heads + at] for at, name in enumerate(self.auxiliary)}
        total = jnp.zeros(())
        if self.lm_weight:
            losses = -_pooled_mean(named["log_probability"], named["tokens"], where & (labels > 0))
            total += heads * self.lm_weight * losses.sum()
        if self.step_weight:
            losses = _pooled_mean(named["step_loss"], named["labelled_steps"], where)
            total += heads * self.step_weight * losses.sum()
        for index, head in enumerate(self.heads):
            scores = outputs[..., index]
            if head.log_ratio:
                assert reference is not None
                scores -= named["likelihood_weight"] * reference[..., 0]
            losses = self._of_head(head, _Scored(scores, labels, rewards, where), mix)
            if losses.shape != real.shape:
                raise InputError(
                    f"The objective returned shape {losses.shape}, but must return one loss for "
                    f"each pool: {real.shape}."
                )
            total += jnp.where(real, losses, 0).sum()
        return total / (heads * jnp.maximum(real.sum(), 1))

    def _of_head(self, head: Head, pools: _Scored, mix: Mix) -> Array:
        if not isinstance(head.objective, Budget):
            return self._of_baseline(head.name, head.objective, pools)
        budget = self._of_budget(head.objective, pools, mix.temperature)
        anchor = self._of_baseline(self.anchor, BASELINES[self.anchor], pools)
        # The anchor keeps the sigmoids from saturating. Its weight falls as the budget grows,
        # because it rewards the whole ranking and a large budget needs only the top.
        weight = mix.anchor_weight / statistics.geometric_mean(head.objective.costs)
        return jnp.where(mix.warming, anchor, budget + weight * anchor)

    def _of_budget(self, budget: Budget, pools: _Scored, temperature: float) -> Array:
        scores, labels, rewards, where = pools
        options: dict[str, Any] = {"temperature": temperature, "where": where}
        options["replace"] = self.replace or budget.rule != "bon"
        if rewards is None:
            accuracy = budget.smooth_accuracy(scores, labels, **options)
            return -jnp.log(accuracy + _LOG_OFFSET) if self.logarithm else 1 - accuracy
        # A pool's worst and best rewards take the places of 0 and 1.
        worst = jnp.min(rewards, -1, where=where, initial=rewards.max(), keepdims=True)
        gains = jnp.where(where, rewards - worst, 0)
        gain = budget.smooth_reward(scores, gains, **options)
        return -jnp.log(gain + _LOG_OFFSET) if self.logarithm else gains.max(-1) - gain

    def _of_baseline(self, name: str, objective: Objective, pools: _Scored) -> Array:
        scores, values, rewards, where = pools
        pairwise = _family(name) in _PAIRWISE
        if rewards is not None and _family(name) not in _NEED_LABELS:
            values = rewards
            objective = functools.partial(objective, graded=True) if pairwise else objective
        if pairwise and self.pair_size and scores.shape[1] > self.pair_size:
            return _in_groups(objective, self.pair_size, scores, values, where)
        return jnp.asarray(objective(scores, values, where=where))


@functools.partial(jax.jit, static_argnums=0)
def loss_and_cotangents(
    loss: Loss,
    scores: Array,
    labels: Array,
    where: Array,
    mix: Mix,
    reference: Array | None = None,
    rewards: Array | None = None,
) -> tuple[Array, Array]:
    return jax.value_and_grad(loss)(scores, labels, where, mix, reference, rewards)
