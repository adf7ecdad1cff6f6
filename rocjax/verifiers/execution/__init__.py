"""Runs a verifier on encoded pools, one micro-batch and one stage at a time."""

from rocjax.support.backends import skip_absent_backends

skip_absent_backends()
