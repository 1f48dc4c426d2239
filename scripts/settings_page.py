"""Prints docs/settings.md from the settings' declaration. A test holds the two equal."""

from gpu_registration.settings import DECLARATIONS

_INTRODUCTION = """# Settings

The same names serve as ROS parameters, as `--set KEY=VALUE`, in a `--config` file and as keyword
arguments in Python. The defaults need no tuning: a length of 0 is derived from the data.
The node reads its parameters once, at start-up. `stride` acts where scans are read (the node, `run`
and `read_scans`), not in `Odometry`.

This page is made by `python scripts/settings_page.py > docs/settings.md`.

| setting | default | allowed | meaning |
|---|---|---|---|"""

print(_INTRODUCTION)
for name, each in DECLARATIONS.items():
    default = str(each.default).lower() if each.default != "" else '""'
    print(f"| `{name}` | `{default}` | {each.allowed()} | {each.help} |")
