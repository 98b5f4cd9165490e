"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

import jax
from support import shapes

# Compiling takes most of a first run, so later runs reuse it. `make clean` empties the cache.
_CACHE = os.environ.get("JAXOUT_TEST_CACHE") or str(Path(__file__).parent / ".compiled")
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

shapes.install()


def pytest_sessionfinish() -> None:
    # pytest's last collections would walk all of JAX's caches, and xdist interrupts a worker that
    # takes 5 s to end.
    gc.freeze()
