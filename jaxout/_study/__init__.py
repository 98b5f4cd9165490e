"""Monte Carlo studies of estimators and intervals."""

from jaxout._study.result import Study
from jaxout._study.run import study
