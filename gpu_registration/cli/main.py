"""gpu-registration: lidar odometry, mapping and registration without ROS."""

import argparse
import logging
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from ..errors import RegistrationError, SettingError, one_line
from ..version import version
from . import demo, doctor, evaluate, play, register, run, survey

_COMMANDS = run, register, survey, evaluate, play, demo, doctor


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingError(f"{message} (see {self.prog} --help)")


class _Wording(logging.Formatter):
    """Of warnings and errors. Someone who has started a launch file can give no flags."""

    def __init__(self) -> None:
        # On a terminal, a warning overwrites the progress bar.
        line_start = "\r" if sys.stderr.isatty() else ""
        super().__init__(line_start + "warning: %(message)s")
        self.is_launched = False

    def format(self, record: logging.LogRecord) -> str:
        return self.reworded(super().format(record))

    def reworded(self, text: str) -> str:
        return re.sub(r"--(topic|rate)\b:?", r"\1:=", text) if self.is_launched else text


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status 0, or 2 with one line that names the cause."""
    parser = _Parser("gpu-registration", description=__doc__)
    parser.add_argument("--version", action="version", version=f"gpu-registration {version()}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        summary = module.__doc__
        command = commands.add_parser(
            module.__name__.split(".")[-1], help=summary, description=summary
        )
        command.set_defaults(execute=module.execute)
        module.declare(command)
    wording = _Wording()
    warnings = logging.StreamHandler()
    warnings.setFormatter(wording)
    package_log = logging.getLogger("gpu_registration")
    package_log.addHandler(warnings)
    try:
        options = parser.parse_args(arguments)
        wording.is_launched = bool(getattr(options, "ros_args", None))
        options.execute(options)
    except RegistrationError as error:
        return _fail(wording.reworded(str(error)))
    except (OSError, MemoryError) as error:
        return _fail(one_line(error))
    except KeyboardInterrupt:
        return _fail("interrupted")
    finally:
        package_log.removeHandler(warnings)
    return 0


def _fail(cause: str) -> int:
    print("error:", " ".join(cause.split()), file=sys.stderr)
    return 2
