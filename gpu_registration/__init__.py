"""Lidar odometry and registration, on a GPU or on tuned CPU kernels.

The names here are the public ones. Everything in the submodules is internal and may change.
"""

from .errors import RegistrationError
from .files.recordings.opening import read_scans
from .odometry import Odometry
from .registration.api import ars_spectrum, register

__all__ = ["Odometry", "RegistrationError", "ars_spectrum", "read_scans", "register"]
