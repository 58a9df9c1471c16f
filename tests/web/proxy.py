"""A TCP proxy on loopback that counts, delays, slows down or cuts what passes through it."""

import queue
import socket
import threading
import time
from contextlib import suppress


class Proxy:
    """`rate` is in bytes a second each way. A connection that sends `cut_at` bytes is cut once."""

    def __init__(self, url, *, delay=0.0, rate=None, cut_at=None):
        self._target = "127.0.0.1", int(url.rpartition(":")[2])
        self.delay, self.rate, self.cut_at = delay, rate, cut_at
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.url = f"{url.partition(':')[0]}://127.0.0.1:{self._listener.getsockname()[1]}"
        self.upward = self.downward = 0
        _start(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _close(*self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._sockets += near, far
                for one in near, far:  # before any thread can close them
                    one.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                for source, sink in (near, far), (far, near):
                    in_flight = queue.Queue(64 if self.delay else 1)
                    _start(self._read, source, sink, in_flight, source is near)
                    _start(self._write, source, sink, in_flight)

    def _read(self, source, sink, in_flight, is_upward):
        total = 0
        with suppress(OSError):
            while source.recv(1, socket.MSG_PEEK):  # the rate may change during this wait
                data = source.recv(int(self.rate / 10) if self.rate else 1 << 18)
                total += len(data)
                if is_upward and self.cut_at and total > self.cut_at:
                    self.cut_at = None
                    return _close(source, sink)
                self.upward += len(data) * is_upward
                self.downward += len(data) * (not is_upward)
                in_flight.put((time.monotonic() + self.delay, data))
                time.sleep(len(data) / self.rate if self.rate else 0)
        in_flight.put((time.monotonic() + self.delay, b""))

    def _write(self, source, sink, in_flight):
        with suppress(OSError):
            while True:
                due, data = in_flight.get()
                time.sleep(max(0, due - time.monotonic()))
                if not data:
                    break
                sink.sendall(data)
        _close(source, sink)


def _start(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _close(*sockets):
    for one in sockets:
        with suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
        one.close()
