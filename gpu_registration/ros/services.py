"""Services whose answers arrive, and whose work may take long while the executor goes on.

A client may discover a service before the service has discovered it. Fast DDS then drops the
answer, rclpy only warns, and a script such as Nav2's waits for ever. So it is sent again.
"""

import concurrent.futures
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

_T = TypeVar("_T")
_MAX_DISCOVERY = 20.0  # An answer is given up after this many seconds.


class _Answer(NamedTuple):
    send: Callable[[], None]
    deadline: float
    """On the monotonic clock."""


class Services:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._waiting: dict[Future, concurrent.futures.Future[Any]] = {}
        """What each service awaits, which only the executor's thread may complete; and its work."""
        self._undelivered: list[_Answer] = []

    def offer(self, kind: Any, name: str, answer: Callable[[Any, Any], Any]) -> None:
        """`answer` may be a coroutine that awaits `result_of`."""
        group = ReentrantCallbackGroup()
        service = self._node.create_service(kind, name, answer, callback_group=group)
        send_once = service.send_response

        def send_response(response: Any, header: Any) -> None:
            send = functools.partial(send_once, response, header)
            self._deliver(_Answer(send, deadline=time.monotonic() + _MAX_DISCOVERY))

        service.send_response = send_response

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
        if self._undelivered:  # One at a time, since each failure holds the executor up for 0.1 s.
            self._deliver(self._undelivered.pop(0))

    def _deliver(self, answer: _Answer) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            answer.send()
        has_failed = any("failed to send response" in str(each.message) for each in caught)
        if has_failed and time.monotonic() < answer.deadline:
            self._undelivered.append(answer)
