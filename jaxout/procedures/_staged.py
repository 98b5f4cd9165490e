"""The course that all six procedures take: test until the batches do, then run to a precision."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxout._automatic import Analysis
from jaxout._core import Data, Status, boundary, check_probability, check_target, flag_if
from jaxout._numerics import map_counted
from jaxout._sequential import CHUNK, Procedure, Target, run_until
from jaxout.processes import Process

PASSED = -1
_GROWTH = 1.05, 2.0


class Plan(NamedTuple):
    """The next test is `stage`, on k batches of m after the warm-up; it has had `failures`."""

    stage: Int[Any, ""]
    m: Float[Any, ""]
    k: Float[Any, ""]
    warmup: Float[Any, ""] = 0
    failures: Float[Any, ""] = 0

    @property
    def wanted(self) -> Float[Array, ""]:
        return self.warmup + self.k * self.m

    def typed(self, dtype: Any) -> "Plan":
        """With the types that a loop carries."""
        return Plan(jnp.asarray(self.stage, np.int32), *(jnp.asarray(x, dtype) for x in self[1:]))

    def failed(self, m: Float[Array, ""]) -> "Plan":
        """The same test again, on longer batches."""
        return self._replace(m=m, failures=self.failures + 1)


def choose(condition: Bool[Array, ""], if_true: Plan, if_false: Plan) -> Plan:
    """One plan or the other."""
    return Plan(*(jnp.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))


class Fit(NamedTuple):
    """An interval from the last k batches of m. Its arms are in standard errors."""

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    below: Float[Array, ""]
    above: Float[Array, ""]
    dof: Float[Any, ""]
    m: Float[Array, ""]
    k: Float[Any, ""]
    ess: Float[Any, ""] = np.nan
    status: Int[Any, ""] = 0


class SequentialAnalysis(Analysis):
    """An `Analysis` whose `required_n` is what the procedure wants next: n once it is content."""

    def _report(self) -> str:
        more = float(self.required_n) - float(self.n)
        wish = f"\nThe procedure wants {more:,.0f} more observations" if more > 0 else ""
        return super()._report() + wish

    __repr__ = Analysis.__repr__


class Staged(Procedure):
    """A procedure of the literature. Its state is a record of the run and a `Plan`."""

    # For precision, batches are added up to this count, and lengthened from then on.
    _most_batches: ClassVar[int] = 0

    @property
    @abc.abstractmethod
    def _first_plan(self) -> Plan: ...

    @abc.abstractmethod
    def _record(self, dtype: Any, max_n: int) -> Any:
        """An empty record: it has `seen`, a `Count`, and `after(y, count)`."""

    @abc.abstractmethod
    def _test(self, record: Any, plan: Plan) -> Plan:
        """Make the planned test, and plan the next: at a later stage or on more data."""

    @abc.abstractmethod
    def _fit(self, record: Any, plan: Plan, confidence: float) -> Fit:
        """The interval from all the data after the warm-up, whether the tests passed or not."""

    def _finish(self, result: SequentialAnalysis) -> SequentialAnalysis:
        return result

    @property
    def first_n(self) -> int:
        return int(self._first_plan.wanted)

    def start(self, dtype: Any, max_n: int) -> tuple[Any, Plan]:
        return self._record(dtype, max_n), self._first_plan.typed(dtype)

    def observe(
        self, state: tuple[Any, Plan], y: Float[Array, " chunk"], count: Int[Array, ""]
    ) -> tuple[Any, Plan]:
        # Tests run as their data arrive, so they do not depend on when decisions are asked for.
        record = state[0].after(y, count.astype(np.int32))
        plan = lax.while_loop(
            lambda plan: (
                (plan.stage != PASSED) & (plan.wanted <= record.seen.n) & record.seen.finite
            ),
            lambda plan: self._test(record, plan).typed(y.dtype),
            state[1],
        )
        return record, plan

    def decide(
        self, state: tuple[Any, Plan], target: Target, confidence: float, count_type: Any
    ) -> tuple[tuple[Any, Plan], SequentialAnalysis, Float[Array, ""]]:
        record, plan = state
        seen, n = record.seen, record.seen.n
        fit = self._fit(record, plan, confidence)
        kept = fit.k * fit.m
        few = ~(kept > 0)
        constant = seen.finite & (n > 1) & (seen.repeats >= jnp.where(few, n, n / 2))
        answered = seen.finite & ~few & ~constant
        estimate = jnp.where(constant, seen.latest, jnp.where(answered, fit.estimate, jnp.nan))
        std_error = jnp.where(answered, fit.std_error, jnp.where(constant, 0, jnp.nan))
        below, above = (jnp.where(constant, 0, arm * std_error) for arm in (fit.below, fit.above))

        tested = (plan.stage == PASSED) & (plan.wanted <= n)
        excess = (jnp.maximum(below, above) / target.allowed(estimate)) ** 2
        content = tested & answered & ((excess <= 1) | (std_error == 0))
        grown = n - kept + self._retained_next(fit, jnp.where(excess > 1, excess, jnp.inf))
        wanted = jnp.where(content | ~seen.finite, 0, jnp.where(tested, grown, plan.wanted))
        status = (
            flag_if(~seen.finite, Status.NOT_FINITE)
            | flag_if(few, Status.TOO_FEW)
            | flag_if(constant, Status.NO_VARIATION)
            | flag_if(seen.finite & ~constant & ~tested, Status.TOO_SHORT)
            | jnp.where(answered, jnp.asarray(fit.status, np.int32), 0)
        )
        total = seen.total(count_type)
        result = SequentialAnalysis(
            estimate=estimate,
            lower=estimate - below,
            upper=estimate + above,
            half_width=(below + above) / 2,
            std_error=std_error,
            dof=jnp.where(answered, jnp.asarray(fit.dof, n.dtype), jnp.nan),
            status=status,
            confidence=confidence,
            warmup=jnp.where(constant, n - seen.repeats, ~few * (n - kept)).astype(count_type),
            batch_size=fit.m.astype(count_type),
            variance_parameter=(std_error * jnp.sqrt(kept)) ** 2,
            ess=jnp.where(answered, jnp.asarray(fit.ess, n.dtype), jnp.nan),
            n=total,
            required_n=jnp.where(seen.finite, jnp.maximum(wanted, n), jnp.nan),
        )
        return state, self._finish(result), wanted

    def _retained_next(self, fit: Fit, excess: Float[Array, ""]) -> Float[Array, ""]:
        """The data wanted after the warm-up, if the half-width is √`excess` times too large."""
        count, most = jnp.ceil(excess * fit.k), jnp.maximum(fit.k, self._most_batches)
        longer = jnp.ceil(fit.m * jnp.clip(excess * fit.k / most, *_GROWTH))
        return jnp.where(count <= most, count * fit.m, most * longer)

    @boundary("y")
    def __call__(
        self,
        y: Data,
        *,
        half_width: float | None = None,
        relative: float | None = None,
        confidence: float = 0.95,
        axis: int | None = None,
    ) -> SequentialAnalysis:
        """Apply the procedure to a stored series, with the targets of `jo.run_until`.

        The tests run as they would on a live model, and the interval takes all the data after
        the warm-up. If the procedure wants more, `required_n` is the total to come back with,
        and the flag is `Status.TOO_SHORT` for its tests or `Status.BUDGET_SPENT` for the target.
        """
        target = np.array(check_target(half_width, relative), y.dtype)
        return map_counted(_of_stored, y, self, target, check_probability("confidence", confidence))

    def _replicate(
        self, process: Process, key: PRNGKeyArray, *, confidence: float, max_n: int
    ) -> Analysis:
        """One replication in a study, with no precision target."""
        return run_until(process, key=key, confidence=confidence, max_n=max_n, procedure=self)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)


def _of_stored(
    y: Float[Array, " width"],
    n: Int[Array, ""],
    procedure: Staged,
    target: Float[Array, "2"],
    confidence: float,
) -> SequentialAnalysis:
    chunks = jnp.pad(y, (0, -len(y) % CHUNK)).reshape(-1, CHUNK)

    def observe(index: Array, state: Any) -> Any:
        return procedure.observe(state, chunks[index], jnp.minimum(n - index * CHUNK, CHUNK))

    state = procedure.start(y.dtype, len(y))
    state = lax.fori_loop(jnp.int32(0), (n + CHUNK - 1) // CHUNK, observe, state)
    _, result, wanted = procedure.decide(state, Target(*target), confidence, np.int32)
    too_wide = (wanted > 0) & (result.status & (Status.TOO_SHORT | Status.NO_VARIATION) == 0)
    return dataclasses.replace(
        result, status=result.status | flag_if(too_wide, Status.BUDGET_SPENT)
    )
