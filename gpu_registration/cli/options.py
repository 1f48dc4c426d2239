"""The options that give settings."""

import argparse
from pathlib import Path

from ..errors import SettingError
from ..files.config import read_config
from ..settings import Settings


def declare_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="settings in YAML, or a ROS parameter file"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="one setting, which overrides --config (docs/settings.md lists them)",
    )


def settings_of(options: argparse.Namespace, **flags: object) -> Settings:
    values = read_config(options.config) if options.config else {}
    for assignment in options.set:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise SettingError(f"--set takes KEY=VALUE, not {assignment!r}")
        values[name.strip().rstrip(":")] = value
    return Settings.parse(values | {name: flag for name, flag in flags.items() if flag is not None})
