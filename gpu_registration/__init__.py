from .registration.api import ars_spectrum, register
