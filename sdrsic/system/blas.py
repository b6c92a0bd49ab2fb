"""Keeping linear algebra on one core."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from sdrsic.system.threads import Shared


@Shared
def one_thread() -> AbstractContextManager[object]:
    """Our matrices are small: more threads only spin, and make rounding depend on the machine."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
