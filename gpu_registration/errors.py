"""The errors that users see. Each message is one line that names the cause."""


class RegistrationError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(RegistrationError, ValueError):
    """A file, message or array cannot be used."""


class MapDescriptionError(InputError):
    """A map.yaml cannot be used, whatever its image is like."""


class SettingError(RegistrationError, ValueError):
    """A setting is unknown, or its value is not allowed."""


class OutputError(RegistrationError, OSError):
    """A result cannot be written."""


class DeviceError(RegistrationError, RuntimeError):
    """The compute device is unusable, or failed while in use."""


def one_line(error: BaseException) -> str:
    """Another library's error, fit to be quoted in one of ours."""
    return " ".join(str(error).split())[:300] or type(error).__name__


def described(error: BaseException) -> str:
    """Any error, in one line for the log. One that we did not raise on purpose is named."""
    if isinstance(error, RegistrationError):
        return str(error)
    return f"{type(error).__name__}: {one_line(error)}"
