"""The entry point. It imports a command only to run it, so that `--help` is quick."""

import contextlib
import errno
import gc
import importlib
import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torchdfe
from torchdfe.cli import interrupts
from torchdfe.errors import InputError, RunError, choose, printable
from torchdfe.processes import forget_inherited_ranks, is_first_process, leave_group

COMMANDS = {
    "eval": "measure BER and BLER over a sweep of SNRs",
    "table": "find the SNR that each link and receiver needs for a target error rate",
    "plot": "draw the error rates of stored runs, and find the SNR at a target",
    "train": "learn a calibration through the unrolled receiver",
    "compare": "set learned and analytic predictions beside the measured variance",
    "exit": "draw EXIT curves, with the measured trajectory",
    "rates": "find achievable rates, the information rate and the matched-filter bound",
    "reproduce": "remake the paper's results",
    "transmit": "turn bits or a file into samples",
    "decode": "turn recorded samples into bits, bytes and LLRs",
    "capture": "find BER and GMI on a lab's recording of known symbols",
    "bench": "time each operation on every backend, and against other toolkits",
}


def _usage() -> str:
    lines = [f"  {name:<10} {about}" for name, about in COMMANDS.items()]
    head = "usage: torchdfe COMMAND [flags]\n\nDifferentiable turbo equalization.\n\ncommands:"
    return "\n".join([head, *lines, "", "`torchdfe COMMAND --help` lists a command's flags."])


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            _show_warning(record.getMessage())
        elif is_first_process():
            print(printable(record.getMessage()), flush=True)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"torchdfe: warning: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one message and the status 2."""
    argv = sys.argv[1:] if argv is None else argv
    if not argv or argv[0] in ("-h", "--help", "--version"):
        print(f"torchdfe {torchdfe.__version__}" if "--version" in argv else _usage())
        return 0 if argv else 2
    forget_inherited_ranks()
    log, notes = logging.getLogger("torchdfe"), _Notes()
    log.setLevel(logging.INFO)
    log.addHandler(notes)
    log.propagate = False
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _failed_writes_of_threads():
            warnings.showwarning = _show_warning
            _run(choose("command", argv[0], COMMANDS), argv[1:])
    except KeyboardInterrupt:
        return _fail(interrupts.MESSAGE, interrupts.STATUS)
    except interrupts.Terminated:
        return _fail("terminated; the same command takes up what was saved", 128 + signal.SIGTERM)
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except RunError as error:
        return _fail(f"error: {error}", 1)
    except BrokenPipeError:
        return 141
    except (MemoryError, OSError, RuntimeError) as error:
        if _is_out_of_memory(error):
            return _fail("error: out of memory; lower --batch-size, --blocks or --block-size", 1)
        if not isinstance(error, OSError):
            raise
        where = f": {error.filename}" if error.filename else ""
        return _fail(f"error: {error.strerror or error}{where}", 2)
    finally:
        log.removeHandler(notes)
    return 0


def program() -> int:
    """Run `main` as a process of its own."""
    # Importing PyTorch, Numba and Matplotlib makes a million objects that live to the end. The
    # collector would spend most of a second on them, during the imports and again at exit.
    gc.set_threshold(200_000)
    interrupts.answer_promptly()
    try:
        if not (status := main()):  # after a failure, that could wait for the other processes
            leave_group()
        return status
    finally:
        gc.freeze()


@contextlib.contextmanager
def _failed_writes_of_threads() -> Iterator[None]:
    """TensorBoard writes on a thread, whose full disk is an error of the command like any other."""
    usual = threading.excepthook
    failures: list[OSError] = []

    def hook(failure: threading.ExceptHookArgs) -> None:
        if isinstance(failure.exc_value, OSError):
            failures.append(failure.exc_value)
        else:
            usual(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        for thread in threading.enumerate():  # one that has failed may not have said so yet
            if isinstance(getattr(thread, "exception", None), OSError):
                thread.join(1)
        threading.excepthook = usual
    if failures:
        raise failures[0]


def _run(name: str, argv: Sequence[str]) -> None:
    from torchdfe.cli.flags import parse

    command = importlib.import_module(f"torchdfe.cli.{name}")
    complete = getattr(command, "complete", dict)
    command.run(parse(command.Settings, name, COMMANDS[name], argv, complete))


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    # PyTorch has a class only for its CUDA allocator; the rest are RuntimeErrors.
    words = "out of memory|DefaultCPUAllocator|bad_alloc|ALLOC_FAILED|not enough memory"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error), re.IGNORECASE))


def _fail(message: str, status: int) -> int:
    print(f"torchdfe: {printable(message)}", file=sys.stderr)
    return status
