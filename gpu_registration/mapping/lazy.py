"""A value that is computed when it is first needed."""

from collections.abc import Callable
from typing import Generic, TypeVar

_T = TypeVar("_T")


class Lazy(Generic[_T]):
    """`compute` must be a pure function, so that it does not matter when or where it is called.

    It is let go of afterwards, with all that it holds. Two threads may ask at once.
    """

    __slots__ = ("_compute", "_value")
    _value: _T

    def __init__(self, compute: Callable[[], _T]) -> None:
        self._compute: Callable[[], _T] | None = compute

    @classmethod
    def known(cls, value: _T) -> "Lazy[_T]":
        return cls(lambda: value)

    def get(self) -> _T:
        compute = self._compute
        if compute is not None:
            self._value = compute()
            self._compute = None
        return self._value
