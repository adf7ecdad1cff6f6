"""Models that score responses, in Flax NNX. Subclass `Verifier` to train your own."""

from typing import Any

import lazy_loader

from rocjax.support.backends import skip_absent_backends

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # Not on import, because the settings in this package are read without JAX.
    if name in __all__:
        skip_absent_backends()
    return _load(name)
