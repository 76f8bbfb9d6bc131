"""The errors that stand for a user's mistake."""


class UsageError(ValueError):
    """A mistake in the call, the rules or the input's shape.

    The message names the cause and the fix, so commands print it without a stack trace.
    """


class FlagError(UsageError):
    """A mistake in reading a file that a reading flag may settle. It comes with advice."""
