"""Differentiable accuracies and baseline losses, in pure JAX.

Every function takes `scores, labels` of shape `[..., K]` and a `where` mask, and returns one value
for each pool. A masked entry changes nothing, whatever it holds. An unmasked non-finite score or
non-binary label makes its pool's value NaN. The functions that take `rewards`, or `graded=True`,
accept any finite numbers in place of the labels.
"""

from rocjax.objectives.baselines import (
    bce_loss,
    bradley_terry_loss,
    lambdarank_loss,
    partial_auc_loss,
    regression_loss,
    softmax_loss,
    softmax_mass_loss,
)
from rocjax.objectives.bon import smooth_bon_accuracy, smooth_bon_reward
from rocjax.objectives.budget import Budget
from rocjax.objectives.capped import smooth_capped_rs
from rocjax.objectives.roc import smooth_roc
from rocjax.objectives.rs import smooth_rs_accuracy, smooth_rs_reward
from rocjax.objectives.weighted import smooth_weighted_accuracy
from rocjax.support.backends import skip_absent_backends

__all__ = [
    "Budget",
    "bce_loss",
    "bradley_terry_loss",
    "lambdarank_loss",
    "partial_auc_loss",
    "regression_loss",
    "smooth_bon_accuracy",
    "smooth_bon_reward",
    "smooth_capped_rs",
    "smooth_roc",
    "smooth_rs_accuracy",
    "smooth_rs_reward",
    "smooth_weighted_accuracy",
    "softmax_loss",
    "softmax_mass_loss",
]

skip_absent_backends()
