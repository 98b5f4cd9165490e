"""Settings for a process that the command line owns."""

import atexit
import gc
import io
import os
import sys


def _drop_unread_output() -> None:
    """Python complains as it exits if a pipe's reader, such as head, has gone."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def prepare_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    atexit.register(_drop_unread_output)
    # Importing JAX makes a million lasting objects, which the collector would search many times.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
