"""Make and score pools with a model server, plan a selection rule, and sample by it."""

from rocjax.sampling.planning import make_plan
from rocjax.sampling.sampler import Sampler, Selection
from rocjax.sampling.servers.client import Server
from rocjax.sampling.servers.failures import ServerError
from rocjax.sampling.servers.generate import Generator, generate_pools
from rocjax.sampling.servers.jobs import PartialJobError
from rocjax.sampling.servers.judge import Judge, judge_pools
from rocjax.sampling.servers.rewards.verifier import ServedVerifier
from rocjax.selection.plan import Plan, load_plan
from rocjax.selection.rule import Rule

__all__ = [
    "Generator",
    "Judge",
    "PartialJobError",
    "Plan",
    "Rule",
    "Sampler",
    "Selection",
    "ServedVerifier",
    "Server",
    "ServerError",
    "generate_pools",
    "judge_pools",
    "load_plan",
    "make_plan",
]
