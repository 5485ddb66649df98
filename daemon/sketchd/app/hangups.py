"""Has the kernel keep a SIGHUP until the daemon can reload. It loads first, so imports next to nothing."""

import signal


def hold() -> None:
    """Call it before any thread starts. Later ones inherit it, and an earlier one would take the signal."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})


def release() -> None:
    """One that came meanwhile goes to the handler now."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
