"""Ctrl-C, also while a kernel runs, and SIGTERM."""

import os
import signal
import socket
import sys
import threading
from typing import Any

MESSAGE, STATUS = "interrupted; the same command takes up what was saved", 130
_PATIENCE_SECONDS = 1.5


class Terminated(BaseException):
    """A command has stopped short of its end because of SIGTERM."""


def answer_promptly() -> None:
    """End the process if Ctrl-C finds it inside a long call.

    Python raises KeyboardInterrupt only between calls, and one block on a long channel can keep
    a kernel busy for many seconds. Files are written whole, so to leave at once is safe.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    handled, (reader, writer) = threading.Event(), socket.socketpair()

    def interrupt(*_: Any) -> None:
        handled.set()
        raise KeyboardInterrupt

    def watch() -> None:
        with reader, writer:
            while reader.recv(1)[0] != signal.SIGINT or handled.wait(_PATIENCE_SECONDS):
                pass
            # The progress bar has hidden the cursor.
            start = "\x1b[?25h\n" if os.isatty(2) else ""
            print(f"{start}torchdfe: {MESSAGE}", file=sys.__stderr__, flush=True)
            os._exit(STATUS)

    writer.setblocking(False)
    signal.signal(signal.SIGINT, interrupt)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
