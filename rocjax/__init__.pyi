from . import evaluation, objectives, pools, sampling, theory, verifiers
from .evaluation import evaluate
from .loading import load_verifier
from .objectives import (
    smooth_bon_accuracy,
    smooth_bon_reward,
    smooth_capped_rs,
    smooth_roc,
    smooth_rs_accuracy,
    smooth_rs_reward,
    smooth_weighted_accuracy,
)
from .pools import Pool, load_pools, open_pools, save_pools, split_pools
from .support.errors import InputError
from .theory import bon_accuracy, bon_reward, capped_rs, rs_accuracy, rs_reward
from .training.config import Config
from .training.demo import demo
from .training.objectives import Objective
from .training.runs.export import export
from .training.runs.trained import TrainedVerifier
from .training.sweeps.grid import Sweep
from .training.sweeps.sweep import sweep
from .training.train import train
from .verifiers import Verifier
from .verifiers.execution.encoding import shared_encodings

__version__: str

__all__ = [
    "Config",
    "InputError",
    "Objective",
    "Pool",
    "Sweep",
    "TrainedVerifier",
    "Verifier",
    "bon_accuracy",
    "bon_reward",
    "capped_rs",
    "demo",
    "evaluate",
    "evaluation",
    "export",
    "load_pools",
    "load_verifier",
    "objectives",
    "open_pools",
    "pools",
    "rs_accuracy",
    "rs_reward",
    "sampling",
    "save_pools",
    "shared_encodings",
    "smooth_bon_accuracy",
    "smooth_bon_reward",
    "smooth_capped_rs",
    "smooth_roc",
    "smooth_rs_accuracy",
    "smooth_rs_reward",
    "smooth_weighted_accuracy",
    "split_pools",
    "sweep",
    "theory",
    "train",
    "verifiers",
]
