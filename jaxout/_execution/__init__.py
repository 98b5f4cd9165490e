"""Where code runs: on the host or compiled, on which device, in which tiles and threads."""

from jaxout._execution.carried import fed, type_for_counts
from jaxout._execution.compile import WIDE_VECTORS, compiled, split
from jaxout._execution.frames import map_windows
from jaxout._execution.host import (
    bitcast,
    each_row,
    either,
    group_maxima,
    group_sums,
    in_numpy,
    matmul,
    stop_gradient,
    windows_at,
    xp,
)
from jaxout._execution.stacks import map_blocks, map_counted, map_series, trimmed
from jaxout._execution.threads import VALUES_PER_CALL, cores, on_host_cpu, with_callers_precision
from jaxout._execution.tiles import TILE, map_rows
