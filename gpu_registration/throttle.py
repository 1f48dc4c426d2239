"""Saying a thing once, and again only after a while."""

import math
import time
from collections.abc import Callable


class Throttle:
    def __init__(self, say: Callable[[str], object], seconds: float = math.inf) -> None:
        self._say, self._seconds = say, seconds
        self._said: dict[object, float] = {}

    def __call__(self, subject: object, text: str) -> None:
        now = time.monotonic()
        if subject not in self._said or now - self._said[subject] > self._seconds:
            self._said[subject] = now
            self._say(text)
