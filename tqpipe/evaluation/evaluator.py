"""The evaluator, through which every stage and backend calls the likelihood."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tqpipe.arrays import Array
from tqpipe.errors import BudgetError, LikelihoodError, ProblemError
from tqpipe.evaluation.account import Account
from tqpipe.evaluation.calls import Outcome, block_edges, call_blocks
from tqpipe.evaluation.journal import Journal
from tqpipe.evaluation.parallel.dispatch import Deliver, Parallel
from tqpipe.evaluation.parallel.pools import open_pool
from tqpipe.evaluation.points import Points, padded
from tqpipe.evaluation.progress import Progress
from tqpipe.evaluation.threads import one_blas_thread
from tqpipe.evaluation.trail import Trail
from tqpipe.problem.calling import RAISED, WithDerived
from tqpipe.problem.problem import Problem

# Serial calls pause this often for the journal and the progress bar.
_PAUSE_SECONDS = 0.2
# So many points of a stage's first batch are kept for the cache to check the function by.
_WITNESSES = 3


class Evaluator:
    """Counts calls, enforces the budget, and records each point. Call it with positions for log targets.

    Points of zero prior density cost no call and are not recorded. A point asked twice is called twice.
    """

    def __init__(
        self, problem: Problem, budget: int, *, pool: Parallel | None = None, progress: bool = False
    ) -> None:
        self.problem, self.budget, self.n_calls = problem, budget, 0
        self.account, self.trail = Account(), Trail(problem.ndim)
        self._caller = problem.caller()
        self._pool = pool
        self._progress = Progress(budget, progress)
        self._journal: Journal | None = None
        self._stage_start = 0
        self._record: list[Points] = []
        self._remembered: dict[bytes, Array] = {}
        self._first = self._best = Points.empty(problem.ndim)
        self._outputs: int | None = None

    @property
    def remaining(self) -> int:
        return self.budget - self.n_calls

    def __call__(self, position: Array, record: bool = True) -> Array:
        """Log targets (n,) at positions (n, d). With `record=False` the points are not kept in memory."""
        position, inside, called, _ = self._inside(position, None, record, False)
        return _spread(called.log_target, inside, len(position), -np.inf)

    def with_gradient(self, position: Array, record: bool = True) -> tuple[Array, Array]:
        """Log targets (n,) and their gradients (n, d) over positions, at one call a point.

        The gradient is zero where the target is, and wherever the user's is not finite.
        """
        if not self.problem.has_gradient:
            raise ProblemError("This problem has no gradient. Give it gradient=.")
        position, inside, called, slope = self._inside(position, None, record, True)
        if len(inside):
            with np.errstate(all="ignore"):
                slope = self.problem.prior.target_gradient(called.position, called.x, slope)
            slope[~(np.isfinite(slope) & (called.log_target > -np.inf)[:, None])] = 0.0
        size = len(position)
        return _spread(called.log_target, inside, size, -np.inf), _spread(slope, inside, size, 0.0)

    def evaluate(self, position: Array, x: Array | None = None, record: bool = True) -> Points:
        """All that is known at positions (n, d). Give `x` to call at exactly those parameters."""
        given = None if x is None else np.array(x, dtype=float)
        position, inside, called, _ = self._inside(position, given, record, False)
        size = len(position)
        return Points(
            position.copy(),
            _spread(called.x, inside, size, np.nan) if given is None else given,
            _spread(called.log_likelihood, inside, size, -np.inf),
            _spread(called.log_target, inside, size, -np.inf),
            _spread(called.values, inside, size, 0.0),
        )

    def take_record(self) -> Points:
        """Every point called since the last take, in order."""
        parts, self._record = self._record, []
        return Points.join(parts or [Points.empty(self.problem.ndim, self._outputs or 1)])

    def record_best(self) -> None:
        """Put the stage's best point in the record, after calls that were made without one."""
        self._record += [self._best] if len(self._best) else []

    def status(self, text: str) -> None:
        """Show a few words beside the progress bar."""
        self._progress.status(text)

    @contextmanager
    def stage(
        self,
        name: str,
        spent: int,
        journal: Journal | Path | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> Iterator[None]:
        """Run a stage that starts with `spent` calls gone, replaying and extending its journal.

        `attrs` are those of the stage's input, whose account and positions are carried on.
        """
        import scipy.linalg  # noqa: F401  (SciPy's own BLAS can be limited only once it is loaded.)

        self.n_calls = self._stage_start = spent
        # The cache's checks may have seen the names of derived values that a journal replays without them.
        known = {"derived": self.account.derived, **(attrs or {}).get("evaluation", {})}
        self.account, self.trail = Account(**copy.deepcopy(known)), Trail(self.problem.ndim)
        original, self.problem = self.problem, self.problem.as_in(attrs or {})
        self._first = self._best = Points.empty(self.problem.ndim)
        self._journal = Journal(journal) if isinstance(journal, Path) else journal
        self._progress.begin(name, spent)
        finished = False
        try:
            with one_blas_thread:
                yield
            finished = True
        finally:
            if self._journal is not None:
                self._journal.close()
            self._journal, self.problem = None, original
            self._progress.end(finished)

    def call(self, x: Array) -> Array:
        """Fresh values (n, outputs) at parameters `x`, outside the budget, the record and the journal."""
        x = np.array(x, dtype=float, order="C")
        parts: dict[int, Array] = {}

        def deliver(edges: Array, outcome: Outcome) -> None:
            if outcome.returns:
                parts[edges[0]] = self._checked(edges, outcome)
            self._raise_failure(x, edges, outcome)

        if not len(x):
            return np.empty((0, self._outputs or 1))
        with one_blas_thread:
            self._run(x, block_edges(len(x), self.problem.vectorized), deliver)
        return np.concatenate(padded([parts[start] for start in sorted(parts)]))

    def remember(self, x: Array, values: Array) -> None:
        """Let values from `call` stand in, once, for a stage's call at the same parameters."""
        self._remembered.update((row.tobytes(), value) for row, value in zip(x, values, strict=True))

    @property
    def witnesses(self) -> tuple[Array, Array]:
        """(x, values) to check a stored stage by: the best three of its first batch, and its best."""
        repeated = len(self._best) and (self._first.x == self._best.x).all(axis=1).any()
        points = self._first if repeated else Points.join([self._first, self._best])
        return points.x, points.values

    def _inside(
        self, position: Array, x: Array | None, record: bool, gradient: bool
    ) -> tuple[Array, Array, Points, Array]:
        """The positions, the rows of them inside the prior, and those rows' points and gradients over x."""
        position, ndim = np.asarray(position, dtype=float, order="C"), self.problem.ndim
        log_prior = self.problem.prior.log_density_or_nan(position)
        if (failed := np.isnan(log_prior)).any():
            self.account.prior_failures += int(failed.sum())
            self._note_failures(self.problem.prior.to_x(position[failed]), position[failed])
        inside = np.flatnonzero(log_prior > -np.inf)
        if len(inside) > self.remaining:
            raise BudgetError(
                f"The budget of {self.budget:,} likelihood calls is too small: {self.n_calls:,} are spent "
                f"and the next step needs {len(inside):,} more. Raise budget, or lower the stages' own calls."
            )
        if not len(inside):
            return position, inside, Points.empty(ndim, self._outputs or 1), np.empty((0, ndim))
        kept = position[inside]
        x = self.problem.prior.to_x(kept) if x is None else x[inside]
        whole = self._values(x, record, gradient)
        values, slope = whole[:, : self._outputs], whole[:, self._outputs :]
        log_likelihood = self.problem.interpret(x, values)
        points = Points(kept, x, log_likelihood, log_likelihood + log_prior[inside], values.copy())
        self.n_calls += len(points)
        if gradient:
            self.account.gradient_calls += len(points)
        self._enter_in_trail(points)
        if record:
            self._record.append(points)
        if not len(self._first):
            self._first = points[np.argsort(-log_likelihood, kind="stable")[:_WITNESSES]]
            if self._journal is not None and (gradient or not record):
                # Brief records hold no parameters to check the function at, so these go in before call zero.
                self._journal.append(np.arange(-len(self._first), 0), self._first.x, self._first.values)
        if not len(self._best) or log_likelihood.max() > self._best.log_likelihood[0]:
            self._best = points[[np.argmax(log_likelihood)]]
        return position, inside, points, slope

    def _enter_in_trail(self, points: Points) -> None:
        nan, raised = np.isnan(points.values[:, 0]), points.values[:, 0] == RAISED
        if self.problem.signed:  # An integrand's overflow counts as zero too.
            nan = np.asarray(~np.isfinite(points.values).all(axis=1))
        else:
            self.trail.note(points.x, points.values)
        if (failed := nan | raised).any():
            self.account.nan_calls += int(nan.sum())
            self.account.raised_calls += int(raised.sum())
            self._note_failures(points.x[failed], points.position[failed])

    def _note_failures(self, x: Array, position: Array) -> None:
        self.trail.note_failures(x, position)
        self.account.first_failure = self.account.first_failure or self.problem.prior.name_point(x[0])

    def _values(self, x: Array, record: bool, gradient: bool) -> Array:
        """The function's values and then any gradient: from the journal where it has them, else by calls."""
        first = self.n_calls - self._stage_start
        parts: list[tuple[Array, Array]] = []
        unknown = np.ones(len(x), dtype=bool)
        extra = self.problem.ndim if gradient else 0

        def keep(rows: Array, values: Array) -> None:
            called = x if len(rows) == len(x) else x[rows]
            # A NaN stops the run here and now, and stays out of the journal so that it is tried again.
            self.problem.interpret(called, values[:, : values.shape[1] - extra])
            parts.append((rows, values))
            if self._journal is not None:
                self._journal.append(first + rows, called, values, not record, gradient)
            self._progress.advance(called=len(rows))

        if self._journal is not None:
            rows, values = self._journal.recall(first, x, gradient)
            if len(rows):
                parts.append((rows, values))
                unknown[rows] = False
                self._progress.advance(replayed=len(rows))
        for row in [] if gradient else self._remembered_rows(x):
            if unknown[row] and x[row].tobytes() in self._remembered:
                keep(np.array([row]), self._remembered.pop(x[row].tobytes())[None])
                unknown[row] = False

        todo, edges, wanted = np.flatnonzero(unknown), block_edges(len(x), self.problem.vectorized), x
        if len(todo) < len(x):
            edges, wanted = np.unique(np.searchsorted(todo, edges)), x[todo]

        def deliver(edges: Array, outcome: Outcome) -> None:
            if outcome.returns:
                keep(todo[edges[0] : edges[len(outcome.returns)]], self._checked(edges, outcome, gradient))
            self._raise_failure(wanted, edges, outcome)

        self._run(wanted, edges, deliver, gradient)
        tables = padded([values for _, values in parts], extra)
        self._outputs = tables[0].shape[1] - extra
        whole = np.empty((len(x), self._outputs + extra))
        whole[np.concatenate([rows for rows, _ in parts])] = np.concatenate(tables)
        return whole

    def _run(self, x: Array, edges: Array, deliver: Deliver, gradient: bool = False) -> None:
        if self._pool is not None:
            self._pool.run(x, edges, deliver, gradient)
            return
        while len(edges) > 1:
            outcome = call_blocks(self._caller, gradient, x, edges, _PAUSE_SECONDS)
            deliver(edges, outcome)
            edges = edges[len(outcome.returns) :]

    def _remembered_rows(self, x: Array) -> list[int]:
        """The rows that may be remembered, going by their first parameter."""
        if not self._remembered:
            return []
        return list(np.flatnonzero(np.isin(x[:, 0], [np.frombuffer(key)[0] for key in self._remembered])))

    def _checked(self, edges: Array, outcome: Outcome, gradient: bool = False) -> Array:
        """What a task's finished blocks returned, as (n, outputs) floats followed by any gradient."""
        sizes = np.diff(edges[: len(outcome.returns) + 1]).tolist()

        def checked(check: Callable[[Any, int], Array], returns: list[Any]) -> list[Array]:
            if self.problem.vectorized:
                return [check(raw, n) for raw, n in zip(returns, sizes, strict=True)]
            return [check(returns, len(returns))]

        returns = [pair[0] for pair in outcome.returns] if gradient else outcome.returns
        derived = self._derived(returns, sizes)
        if derived:
            returns = [each.value if isinstance(each, WithDerived) else each for each in returns]
        blocks = checked(self.problem.check_shape, returns)
        for block in blocks if self.problem.signed else []:
            self._outputs = self._outputs or block.shape[1]
            if block.shape[1] != self._outputs:
                raise LikelihoodError(
                    f"The function returned {self._outputs} values at one point and {block.shape[1]} at "
                    "another. It must return the same number everywhere."
                )
        columns = [np.concatenate(blocks), *derived]
        if gradient:
            slopes = checked(self.problem.check_gradient, [pair[1] for pair in outcome.returns])
            columns.append(np.concatenate(slopes))
        return np.hstack(columns)

    def _derived(self, returns: list[Any], sizes: list[int]) -> list[Array]:
        """The derived values as one table (n, names), in a list; an empty list if no call gave any."""
        if WithDerived not in map(type, returns):
            return []
        given = [each.derived if isinstance(each, WithDerived) else {} for each in returns]
        names = self.account.derived
        names[:] = dict.fromkeys([*names, *(name for own in given for name in own)])
        if not self.problem.vectorized:
            return [np.array([[own.get(name, np.nan) for name in names] for own in given])]
        table = np.full((sum(sizes), len(names)), np.nan)
        for block, own in zip(np.split(table, np.cumsum(sizes)[:-1]), given, strict=True):
            for column, name in enumerate(names):
                block[:, column] = own.get(name, np.nan)
        return [table]

    def _raise_failure(self, x: Array, edges: Array, outcome: Outcome) -> None:
        if outcome.failure is None:
            return
        if outcome.error is not None and not isinstance(outcome.error, Exception):
            raise outcome.error
        low, high = edges[len(outcome.returns) :][:2]
        place = "at" if high - low == 1 else f"on a batch of {high - low} points that begins with"
        remedy = "Mend it, or return -inf there."
        if not self.problem.signed:
            remedy = "Mend it, or count it as zero likelihood with Problem(errors=...)."
        if self._journal is not None:
            remedy = "Finished calls are kept: if the fault is a passing one, run the same again to carry on."
        raise LikelihoodError(
            f"The likelihood raised an exception {place} {self.problem.prior.name_point(x[low])}. "
            f"{remedy}\n\n{outcome.failure}"
        ) from outcome.error


def _spread(part: Array, rows: Array, size: int, filler: float) -> Array:
    """A new array of `size` rows, with `part` in those named."""
    if len(rows) == size:
        return part.copy()
    whole = np.full((size, *part.shape[1:]), filler)
    whole[rows] = part
    return whole


@contextmanager
def open_evaluator(
    problem: Problem, budget: int, workers: int | None = None, executor: Any = None, progress: bool = False
) -> Iterator[Evaluator]:
    """An evaluator that calls here, on `workers` local processes, or on the user's `executor`."""
    with open_pool(workers, executor) as pool:
        if pool is None:
            yield Evaluator(problem, budget, progress=progress)
            return
        with closing(Parallel(problem, pool)) as parallel:
            yield Evaluator(problem, budget, pool=parallel, progress=progress)
