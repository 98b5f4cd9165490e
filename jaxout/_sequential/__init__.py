"""One compiled and one host loop, which draw observations until a rule says stop."""

from jaxout._sequential.derivative import analyze_derivative
from jaxout._sequential.monitor import CHUNK
from jaxout._sequential.procedure import Procedure, Target
from jaxout._sequential.until import run_until
