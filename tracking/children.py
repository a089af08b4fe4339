"""Our child processes. None outlives the command that started it, even one that was killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, NoReturn

import psutil


def start(
    module: str, *arguments: str, env: Mapping[str, str], stderr: IO[str] | int
) -> subprocess.Popen[str]:
    """Runs a module that calls `listen`. Ctrl-C does not reach it: the command stops it in turn."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env=env,
        text=True,
        start_new_session=True,  # which Windows ignores
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def kill(child: subprocess.Popen[str]) -> None:
    """Ends a child with its own children. In a Windows venv, Python itself is one of those."""
    if child.poll() is None:
        _kill_descendants(child.pid)
        child.kill()
    child.wait()


def listen(before_exit: Callable[[], None] = lambda: None) -> Iterator[str]:
    """In the child: the lines that its parent sends. When they end, so does this process."""
    # On Windows, importing numpy hangs while a thread reads the standard input. So read a copy.
    pipe = os.fdopen(os.dup(0))
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    lines: SimpleQueue[str] = SimpleQueue()

    def read() -> None:
        try:
            for line in pipe:
                lines.put(line)
            before_exit()
        finally:
            exit_with_descendants()

    threading.Thread(target=read, daemon=True).start()
    return iter(lines.get, None)


def exit_after(pid: int) -> None:
    """For a process that a library has started for us, and so has no pipe: it ends with `pid`."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            command = psutil.Process(pid)
            while command.is_running() and command.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        os._exit(1)  # its own children then find their pipes closed

    threading.Thread(target=watch, daemon=True).start()


def exit_with_descendants() -> NoReturn:
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)  # which cannot miss one that is just starting
    _kill_descendants(os.getpid())
    os._exit(0)


def _kill_descendants(pid: int) -> None:
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                process.kill()
