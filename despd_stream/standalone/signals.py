"""The signals that end a command in good order: Ctrl-C, `kill`, and the closing of its terminal."""

import os
import signal
import stat
from collections.abc import Callable
from contextlib import suppress


def on_stop_signals(stop: Callable[[], object]) -> None:
    """Call `stop` on SIGINT, SIGTERM and SIGHUP. A SIGHUP that is being ignored, as under `nohup`, stays ignored."""

    def hang_up(*_: object) -> None:
        _leave_terminal()
        stop()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, hang_up)


def _leave_terminal() -> None:
    """Discard what is printed to a terminal that has gone, since printing would raise before the files are closed."""
    for descriptor in (1, 2):
        # A terminal that has hung up is still a character device, but no longer answers as a terminal.
        with suppress(OSError):
            if stat.S_ISCHR(os.fstat(descriptor).st_mode) and not os.isatty(descriptor):
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
