"""Another thread that keeps doing something while a test runs."""

import threading
from contextlib import contextmanager


@contextmanager
def repeating(action, times=100_000):
    """Calls `action(count, stop)` again and again. It may pause with `stop.wait`."""
    stop = threading.Event()

    def loop():
        for count in range(times):
            if stop.is_set():
                break
            action(count, stop)

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
