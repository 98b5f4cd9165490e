"""Where code runs: on the host or compiled, on which device, in which tiles and threads."""

from jaxout._execution.compile import WIDE_VECTORS, compiled, split
from jaxout._execution.frames import map_windows
from jaxout._execution.stacks import map_series
from jaxout._execution.threads import (
    VALUES_PER_CALL,
    cores,
    in_threads,
    on_host_cpu,
    with_callers_precision,
)
from jaxout._execution.tiles import TILE, map_rows
