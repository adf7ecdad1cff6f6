"""Train verifiers for the test-time budget at which they will be used."""

import sys

import lazy_loader

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that help and the exact values need no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "jax" in sys.modules:  # the caller may make its arrays before it first asks for one of ours
    from rocjax.support.backends import skip_absent_backends

    skip_absent_backends()
