"""From the names in a config to the loss of a batch and its gradient by the scores."""

import dataclasses
import functools
import pkgutil
import statistics
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from rocjax.objectives import Budget
from rocjax.support.errors import InputError, suggest
from rocjax.training.config import Config, head_names, target_of
from rocjax.training.objectives import (
    EXAMPLES,
    OBJECTIVES,
    LossFunction,
    Objective,
    ObjectiveKind,
    Objectives,
    objective_kind,
    suffix_arguments,
)
from rocjax.verifiers.options import CUSTOM
from rocjax.verifiers.transformer.options import trains_next_token

_BASELINE_SELECTION = "bon:2-64"
_LOG_OFFSET = 0.02  # bounds the weight that the logarithm gives to hopeless pools


def parse_budget(text: str) -> Budget:
    try:
        return Budget.parse(text)
    except ValueError as error:
        raise InputError(f"Cannot use the budget {text!r}: {error}.") from None


@dataclasses.dataclass(frozen=True)
class HeadLoss:
    """What one output of a verifier is trained with.

    Attributes:
        name: The objective's name in the config.
        kind: Its entry in the table, or one made for a user's objective.
        budget: The budget whose warm start and anchor it has, if any.
        aim: The budget that it is meant for, if any.
        custom: The user's objective, if it is one.
        log_ratio: Whether it sees the log-ratio, by its kind or by the config.
        select: The budget that validates it.
    """

    name: str
    kind: ObjectiveKind
    budget: str | None = None
    aim: str | None = None
    custom: Objective | None = None
    log_ratio: bool = False
    # Left out of comparisons, because it is no reason to compile the loss again.
    select: str = dataclasses.field(default=_BASELINE_SELECTION, compare=False)

    @classmethod
    def of(cls, name: str, config: Config, objectives: Objectives) -> Self:
        if custom := objectives.get(name):
            kind = ObjectiveKind(name, pointwise=bool(custom.pointwise))
            budget = aim = custom.budget
        elif name == CUSTOM:
            raise InputError("This run has an objective of its own: pass it to rocjax.train.")
        elif (known := objective_kind(name)) is None:
            choices = [*EXAMPLES, *objectives]
            raise InputError(f"Unknown objective {name!r}. {suggest(name, choices)}")
        elif (kind := known).is_budget:
            budget = aim = name
        else:
            arguments = suffix_arguments(name, kind)
            budget, aim = None, kind.aim and kind.aim.format(**arguments)
        select = config.select or aim or _BASELINE_SELECTION
        parse_budget(select)
        parse_budget(select if aim is None else aim)
        return cls(name, kind, budget, aim, custom, config.log_ratio or kind.log_ratio, select)

    @property
    def is_capped_rs(self) -> bool:
        return self.budget is not None and parse_budget(self.budget).rule == "crs"


def _pooled_mean(sums: Array, counts: Array, where: Array) -> Array:
    """Each pool's mean over the tokens or steps of these responses, or 0 without any."""
    count = jax.lax.stop_gradient(jnp.where(where, counts, 0).sum(-1))
    return jnp.where(where, sums, 0).sum(-1) / jnp.maximum(count, 1)


def _in_groups(
    objective: LossFunction, size: int, scores: Array, values: Array, where: Array
) -> Array:
    """Average a pairwise loss over the groups of `size` neighbours that hold a pair."""
    scores, values, where = (
        jnp.pad(array, [(0, 0), (0, -array.shape[1] % size)]).reshape(len(array), -1, size)
        for array in (scores, values, where)
    )
    top = jnp.max(values, -1, where=where, initial=-jnp.inf, keepdims=True)
    count = (where & (values < top)).any(-1).sum(-1)
    return jnp.asarray(objective(scores, values, where=where).sum(-1) / jnp.maximum(count, 1))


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
    answers: Array | None


@dataclasses.dataclass(frozen=True)
class Loss:
    """A batch's loss. A budget gets the anchor; any other objective is used as it is.

    `auxiliary` names the verifier's outputs that follow its heads. Under a `graded` target, all
    that can take rewards does so, and the rest takes the labels that a threshold made of them.
    """

    heads: tuple[HeadLoss, ...]
    anchor: str
    logarithm: bool
    replace: bool = True
    lm_weight: float = 0.0
    auxiliary: tuple[str, ...] = ()
    step_weight: float = 0.0
    graded: bool = False
    pair_size: int | None = None

    @classmethod
    def of(cls, config: Config, objectives: Objectives | None = None) -> Self:
        names = head_names(config)
        if len(set(names)) < len(names):
            raise InputError(f"The objective {config.objective!r} names one head twice.")
        loss = cls(
            tuple(HeadLoss.of(name, config, objectives or {}) for name in names),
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
        needy = [head.name for head in self.heads if head.kind.needs_labels]
        if OBJECTIVES[self.anchor].needs_labels and self.has_budget:
            needy.append(f"The anchor {self.anchor}")
        if trains_next_token(config) or self.is_next_token:
            needy.append("The next-token loss")
        if needy:
            graded = [name for name, kind in OBJECTIVES.items() if kind.function]
            graded = [name for name in graded if not OBJECTIVES[name].needs_labels]
            raise InputError(
                f"{needy[0]} needs correct and wrong responses, but the target "
                f"{config.target_from} is graded. Set --reward-threshold to the least reward that "
                f"counts as correct, or use only what takes rewards: a budget, {', '.join(graded)}."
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
        heads = tuple(HeadLoss("lm", OBJECTIVES["lm"]) for _ in self.heads)
        return dataclasses.replace(self, heads=heads, lm_weight=1.0, step_weight=0.0)

    @property
    def is_next_token(self) -> bool:
        return self.heads[0].kind.weight == "lm_weight"

    @property
    def trains_heads(self) -> bool:
        return self.heads[0].kind.weight is None

    @property
    def has_budget(self) -> bool:
        return any(head.budget for head in self.heads)

    @property
    def needs_answers(self) -> bool:
        return any(head.custom and "answers" in head.custom.needs for head in self.heads)

    @property
    def ranks_rewards(self) -> bool:
        """Whether a head tells responses apart that have the same label."""
        return self.graded and not all(head.kind.needs_labels for head in self.heads)

    @property
    def has_reference(self) -> bool:
        """Whether it needs the starting model's log-probabilities."""
        return any(head.log_ratio for head in self.heads)

    @property
    def couples_pools(self) -> bool:
        """Whether a pool's loss may depend on the others, as through capped RS's one threshold."""
        return any(head.is_capped_rs or head.custom for head in self.heads)

    def sees_offset(self, head: HeadLoss) -> bool:
        """Whether adding one number to all of a head's scores can change the loss."""
        anchored = head.budget is not None and OBJECTIVES[self.anchor].pointwise
        return anchored or head.kind.pointwise or bool(self.step_weight)

    def only_ranks(self, config: Config) -> bool:
        """Whether pools with one class have no gradient, the next-token and step losses aside."""
        anchored = self.has_budget and bool(config.anchor_weight or config.warm_start)
        if anchored and OBJECTIVES[self.anchor].pointwise:
            return False
        return not any(head.kind.pointwise or head.is_capped_rs for head in self.heads)

    def check_shapes(self) -> None:
        """Trace the loss, to find a fault in a user's objective before training starts."""
        labels = jnp.zeros((2, 3))
        scores = jnp.zeros((2, 3, len(self.heads)))
        plain = tuple(dataclasses.replace(head, log_ratio=False) for head in self.heads)
        objectives_only = Loss(plain, self.anchor, self.logarithm)
        mix, answers = Mix(1.0, False, 0.0), labels.astype(jnp.int32)
        jax.eval_shape(objectives_only, scores, labels, labels == 0, mix, answers=answers)

    def __call__(
        self,
        outputs: Array,
        labels: Array,
        where: Array,
        mix: Mix,
        reference: Array | None = None,
        rewards: Array | None = None,
        answers: Array | None = None,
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
            losses = self._of_head(head, _Scored(scores, labels, rewards, where, answers), mix)
            total += jnp.where(real, losses, 0).sum()
        return total / (heads * jnp.maximum(real.sum(), 1))

    def _of_head(self, head: HeadLoss, pools: _Scored, mix: Mix) -> Array:
        if head.custom:
            losses = _of_custom(head.custom, pools, mix.temperature)
        elif head.budget:
            losses = self._of_budget(parse_budget(head.budget), pools, mix.temperature)
        else:
            losses = self._of_baseline(head.name, head.kind, pools)
        if head.budget is None:
            return losses
        anchor = self._of_baseline(self.anchor, OBJECTIVES[self.anchor], pools)
        # The anchor keeps the sigmoids from saturating. Its weight falls as the budget grows,
        # because it rewards the whole ranking and a large budget needs only the top.
        weight = mix.anchor_weight / statistics.geometric_mean(parse_budget(head.budget).costs)
        return jnp.where(mix.warming, anchor, losses + weight * anchor)

    def _of_budget(self, budget: Budget, pools: _Scored, temperature: float) -> Array:
        scores, labels, rewards, where, _ = pools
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

    def _of_baseline(self, name: str, kind: ObjectiveKind, pools: _Scored) -> Array:
        scores, values, rewards, where, _ = pools
        if kind.function is None:
            return jnp.zeros(len(scores))
        arguments = suffix_arguments(name, kind)
        if rewards is not None and not kind.needs_labels:
            values = rewards
            arguments |= {"graded": True} if kind.pairwise else {}
        function = kind.function if callable(kind.function) else pkgutil.resolve_name(kind.function)
        objective = functools.partial(function, **arguments)
        if kind.pairwise and self.pair_size and scores.shape[1] > self.pair_size:
            return _in_groups(objective, self.pair_size, scores, values, where)
        return _one_for_each_pool(objective(scores, values, where=where), values)


def _of_custom(objective: Objective, pools: _Scored, temperature: float) -> Array:
    offered = {"answers": pools.answers, "temperature": temperature}
    needed = {name: offered[name] for name in objective.needs}
    values = pools.labels if pools.rewards is None else pools.rewards
    try:
        losses = objective.loss(pools.scores, values, where=pools.where, **needed)
    except TypeError as error:
        keywords = ", ".join(f"{name}=..." for name in ("where", *needed))
        raise InputError(
            f"An objective is called as loss(scores, labels, {keywords}), which failed: {error}"
        ) from error
    return _one_for_each_pool(losses, values)


def _one_for_each_pool(losses: Array, values: Array) -> Array:
    if (losses := jnp.asarray(losses)).shape != values.shape[:1]:
        raise InputError(
            f"The objective returned shape {losses.shape}, but must return one loss for each "
            f"pool: {values.shape[:1]}."
        )
    return losses


@functools.partial(jax.jit, static_argnums=0)
def loss_and_cotangents(
    loss: Loss,
    scores: Array,
    labels: Array,
    where: Array,
    mix: Mix,
    reference: Array | None = None,
    rewards: Array | None = None,
    answers: Array | None = None,
) -> tuple[Array, Array]:
    return jax.value_and_grad(loss)(scores, labels, where, mix, reference, rewards, answers)
