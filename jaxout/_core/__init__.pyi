# What this package offers. Type checkers read this file, and so does __init__.py.

from jaxout._core.arrays import (
    ARRAY_TYPES,
    AnyArray,
    Data,
    as_floats,
    broadcast_to,
    default_float,
    gaps,
    is_frame,
    library_of,
    namespace,
    narrowed,
    time_last,
)
from jaxout._core.checks import (
    as_pytree,
    axis_hint,
    check_choice,
    check_count,
    check_key,
    check_number,
    check_positive,
    check_probability,
    check_target,
    is_traced,
    require_target,
    traceable,
)
from jaxout._core.progress import Progress, precision_so_far
from jaxout._core.public_call import (
    boundary,
    in_transformation,
    precision_for,
    warn,
    warn_if_flagged,
)
from jaxout._core.ragged import nonempty, stacked, widened
from jaxout._core.results import (
    Flagged,
    Interval,
    Result,
    as_numpy,
    flag_if,
    flags_of_difference,
    value_of,
)
from jaxout._core.rounding import aligned, percent, rounded
from jaxout._core.status import MESSAGES, DataWarning, Status, describe
