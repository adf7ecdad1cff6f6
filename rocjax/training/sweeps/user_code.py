"""A user's named losses and verifiers, as a sweep uses them."""

import dataclasses
from collections.abc import Callable, Mapping

from rocjax.support.errors import InputError
from rocjax.training.config import Config, head_names
from rocjax.training.objectives import LossFunction, Objective, named_objectives
from rocjax.training.sweeps.fingerprint import fingerprint
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.options import VerifierOptions, kind_of

MakeVerifier = Callable[[int], Verifier]
"""`make(seed)` returns a new verifier."""


@dataclasses.dataclass(frozen=True)
class UserCode:
    """The objectives and the verifier of one job. `facts` changes when their code does."""

    objectives: Mapping[str, Objective]
    make: MakeVerifier | None
    facts: list[object]

    def verifier(self, seed: int) -> Verifier | None:
        if self.make is None:
            return None
        try:
            verifier = self.make(seed)
        except TypeError as error:
            raise InputError(f"A verifier is made as make(seed), which failed: {error}") from error
        if not isinstance(verifier, Verifier):
            raise InputError(f"{self.make!r} returned {verifier!r}, and not a rocjax.Verifier.")
        return verifier


class NamedCode:
    """All of a sweep's code. It is digested before any of it runs and can change its own state."""

    def __init__(
        self,
        objectives: Mapping[str, Objective | LossFunction],
        verifiers: Mapping[str, MakeVerifier],
    ) -> None:
        for name, make in verifiers.items():
            if not kind_of(VerifierOptions(model=name)).pretrained:
                raise InputError(f"{name!r} names a built-in model. Call yours something else.")
            if isinstance(make, Verifier) or not callable(make):
                raise InputError(
                    f"verifiers[{name!r}] must be a function that makes a new verifier from a "
                    "seed, such as `lambda seed: MyVerifier(nnx.Rngs(seed))`."
                )
        self.objectives, self._verifiers = named_objectives(objectives), verifiers
        self._of_verifier = {name: fingerprint(make) for name, make in verifiers.items()}
        self._of_objective = {
            name: [objective.facts, fingerprint(objective.loss)]
            for name, objective in self.objectives.items()
        }

    def used_by(self, config: Config) -> UserCode:
        names = [name for name in head_names(config) if name in self.objectives]
        facts: list[object] = [self._of_objective[name] for name in names]
        if (make := self._verifiers.get(str(config.model))) is not None:
            facts.append(self._of_verifier[str(config.model)])
        return UserCode({name: self.objectives[name] for name in names}, make, facts)
