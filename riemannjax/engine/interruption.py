"""Ctrl-C during a solve. A running program cannot be cancelled, so its loop reads a switch.

The switch is an argument that shares its memory with a NumPy array, which works on a CPU only. On
several devices each would have a copy. Python cannot handle a signal while the main thread is
inside XLA, so another thread listens for it.
"""

import contextlib
import functools
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from riemannjax._base import is_tracing

# The switch's length. JAX shares an array's memory only if its address is a multiple of this too.
_BYTES = 64


def is_interrupted(switch: Array, passes: Array) -> Array:
    """Read the switch. The place varies, or the compiler would read it once, before the loop."""
    return lax.dynamic_index_in_dim(switch, passes & (_BYTES - 1), keepdims=False) > 0


class _Listener:
    """A switch, and a thread that turns it on for good at a Ctrl-C."""

    def __init__(self, device: Any) -> None:
        room = np.zeros(2 * _BYTES, "uint8")
        self.on_host = room[-room.ctypes.data % _BYTES :][:_BYTES]
        with jax.ensure_compile_time_eval():
            self.switch = jax.device_put(self.on_host, may_alias=True)
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        #: While listening, the file that signals went to before, such as an event loop's; or −1.
        self.displaced: int | None = None
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        self.displaced = displaced = signal.set_wakeup_fd(self._writer.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(displaced)
            self.displaced = None

    def close(self) -> None:
        """Return once every signal so far has been seen."""
        self._writer.close()
        self._thread.join()

    def _listen(self) -> None:
        with self._reader:
            while signals := self._reader.recv(64):
                self.on_host |= signal.SIGINT in signals
                with contextlib.suppress(OSError):
                    os.write(self.displaced or -1, signals)


_listener = functools.cache(_Listener)


def interruptible(solve: Callable[[Array | None], Any]) -> Any:
    """`solve(switch)`, waited for so that Ctrl-C ends it. The switch is `None` where it cannot."""
    if not (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and not is_tracing()
    ):
        return solve(None)
    listener = _listener(jax.devices()[0])
    if listener.displaced is not None:  # a callback has called a solve of its own
        return solve(None)
    try:
        with listener.listening():
            result = solve(listener.switch)
            result.status.block_until_ready()
        if listener.on_host[0]:
            raise KeyboardInterrupt
    except BaseException:
        _listener.cache_clear()
        listener.close()
        if listener.on_host[0]:  # JAX turns an interrupt in a callback into an error of its own
            raise KeyboardInterrupt from None
        raise
    return result
