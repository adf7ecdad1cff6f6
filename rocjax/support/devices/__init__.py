"""The devices and hosts of a job, and their memory."""

from rocjax.support.backends import skip_absent_backends

skip_absent_backends()
