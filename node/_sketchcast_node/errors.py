"""The errors that reach users. Each message names the cause and, where there is one, the remedy."""


class SketchcastError(Exception):
    """Something that a user can act on. The command line prints it without a traceback."""


class ProtocolError(SketchcastError):
    """A neighbour sent what the protocol does not allow. It closes that link and nothing else."""


def describe(error: BaseException) -> str:
    """An error as one line for people."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error) or type(error).__name__
