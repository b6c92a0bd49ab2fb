"""Errors meant for users. Each message names the cause and the fix."""


class SdrsicError(Exception):
    """A run failed."""

    exit_status = 1


class InputError(SdrsicError, ValueError):
    """Wrong usage or unusable input."""

    exit_status = 2


class RadioError(SdrsicError):
    """A radio, its driver or the link to it failed."""


class DivergenceError(SdrsicError):
    """The adaptive filter ran away, so there is no result to report."""
