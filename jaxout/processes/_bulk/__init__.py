"""Running a user's step with its random numbers drawn in bulk, outside the loop over time.

`tracing` turns the step into a flat jaxpr, and `split` cuts that in two. `lanes` and `keys`
evaluate each part in a form that vectorises. `path` joins the parts, and `primitive` lets JAX
transform the whole.
"""

from jaxout.processes._bulk.tracing import run_in_bulk
