"""The errors that bad input raises. Anything else that escapes is a bug of ours."""


class StabvardError(ValueError):
    """Base class; the message says what is wrong and how to mend it."""


class OptionError(StabvardError):
    """A setting or argument that cannot work. `key` names it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key = key
        self.problem = problem


class ConfigError(StabvardError):
    """A configuration file that cannot be used."""


class DataError(StabvardError):
    """Data from which no result can be had."""


class StoreError(StabvardError):
    """A state folder that cannot be used."""


class StoreInUse(StoreError):
    """A state folder that another process holds."""


class StateError(StabvardError):
    """Saved state that is not what its part wrote."""
