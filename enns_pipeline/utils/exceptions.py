"""The exception for errors that the user can correct."""


class EnnsError(ValueError):
    """Invalid input, settings or state. The message names the cause and the fix."""
