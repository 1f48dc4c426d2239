"""Services whose work takes long. It is done on another thread, and the executor goes on."""

import concurrent.futures
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

_T = TypeVar("_T")


class SlowServices:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._waiting: dict[Future, concurrent.futures.Future[Any]] = {}
        """What each service awaits, which only the executor's thread may complete; and its work."""

    def offer(self, kind: Any, name: str, answer: Callable[[Any, Any], Awaitable[Any]]) -> None:
        self._node.create_service(kind, name, answer, callback_group=ReentrantCallbackGroup())

    async def result_of(self, work: "concurrent.futures.Future[_T]") -> _T:
        """Raises whatever the work has raised."""
        is_done = Future(executor=self._node.executor)
        self._waiting[is_done] = work
        await is_done
        return work.result()

    def on_timer(self) -> None:
        for is_done, work in list(self._waiting.items()):
            if work.done():
                del self._waiting[is_done]
                is_done.set_result(True)
