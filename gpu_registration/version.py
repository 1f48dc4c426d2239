"""Which release this is. setup.py declares it."""

import importlib.metadata


def version() -> str:
    try:
        return importlib.metadata.version("gpu_registration")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed, so of no known version)"
