"""Other libraries, set up as docs/benchmark-methods.md describes. Nested samplers stop by themselves."""

import io
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import numpy as np

import tqpipe as tq
from recipes.benchmarks.bridge import Unbounded
from recipes.benchmarks.task import Estimate, Task
from tqpipe.arrays import Array
from tqpipe.baselines.vegas import Vegas

# On the rugged families a nested sampler can run for hours, so there it is stopped after this CPU time.
MOST_SECONDS = 200
# With its defaults nautilus is far from done by then, as its time goes on training four networks a bound.
LIGHT_NAUTILUS = {"n_live": 1000, "n_networks": 1}


def with_deadline(task: Task, seconds: float) -> Callable[[Array], Array]:
    """Return the likelihood, which raises TimeoutError after so many CPU seconds."""
    deadline = time.process_time() + seconds

    def log_likelihood(x: Array) -> Array:
        if time.process_time() > deadline:
            raise TimeoutError
        return np.asarray(task.problem.function(x))

    return log_likelihood


def periodic_axes(task: Task) -> Array | None:
    """Return the numbers of the declared periodic axes, or None."""
    axes = np.flatnonzero(task.problem.prior.periodic)
    return axes if len(axes) else None


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator for a library that has no other, and put it back."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def run_dynesty(task: Task, seconds: float = np.inf) -> Estimate:
    """Run the static sampler with its defaults. It takes one point at a time."""
    import dynesty

    log_likelihood = with_deadline(task, seconds)
    sampler = dynesty.NestedSampler(
        lambda x: log_likelihood(x[None])[0],
        task.case.from_unit,
        task.problem.ndim,
        periodic=periodic_axes(task),
        rstate=np.random.default_rng(task.seed),
    )
    note = ""
    try:
        # dynesty prints a traceback for any exception in the likelihood.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            sampler.run_nested(print_progress=False)
    except TimeoutError:
        note = "unfinished"
        sampler.add_final_live(print_progress=False)
    return Estimate(sampler.results.logz[-1], sampler.results.logzerr[-1], note=note)


def run_nautilus(
    task: Task, discard_exploration: bool = False, seconds: float = np.inf, light: bool = False
) -> Estimate:
    """Run vectorised, with the defaults unless `light`. It states 1 / sqrt(effective sample size)."""
    import nautilus

    sampler = nautilus.Sampler(
        task.case.from_unit,
        with_deadline(task, seconds),
        n_dim=task.problem.ndim,
        periodic=periodic_axes(task),
        vectorized=True,
        seed=task.seed,
        **(LIGHT_NAUTILUS if light else {}),
    )
    note = ""
    try:
        sampler.run(discard_exploration=discard_exploration)
    except TimeoutError:
        note = "unfinished"
    return Estimate(sampler.log_z, sampler.n_eff**-0.5, note=note)


def run_ultranest(task: Task) -> Estimate:
    """Run the reactive sampler with its defaults, vectorised."""
    import ultranest

    logging.getLogger("ultranest").addHandler(logging.NullHandler())
    with global_seed(task.seed):
        result = ultranest.ReactiveNestedSampler(
            list(task.problem.names),
            lambda x: np.maximum(task.problem.function(x), -1e100),
            task.case.from_unit,
            wrapped_params=list(task.problem.prior.periodic),
            vectorized=True,
        ).run(show_status=False, viz_callback=False)
    return Estimate(result["logz"], result["logzerr"])


def run_vegas(task: Task) -> Estimate:
    """Train on half the budget, then average iterations on the frozen map."""
    result = tq.Recipe(Vegas(training=10, iterations=10), budget=task.budget).run(task.problem, task.seed)
    return Estimate(result.log_z, result.log_z_err)


def run_morphz(task: Task) -> Estimate:
    """Bridge to a product of kernel estimates over pairs of axes, in unbounded coordinates."""
    import morphZ

    unbounded = Unbounded(task.problem)
    z = unbounded.from_x(task.draws)
    with global_seed(task.seed):
        [(log_z, error)] = morphZ.evidence(
            z,
            log_posterior_function=lambda point: unbounded.log_posterior(point[None])[0],
            log_posterior_values=unbounded.log_posterior(z),
            n_resamples=task.budget - len(z) - 3,  # it checks three of the given values
            tol=1e-6,  # the default would stop short of the accuracy measured here
            show_progress=False,
        )
    return Estimate(log_z, error)


def run_harmonic(task: Task) -> Estimate:
    """Train a spline flow on half the draws, for the learnt harmonic mean over the other half.

    It makes no calls of its own, so it is given as many exact draws as the budget can evaluate.
    """
    import harmonic

    unbounded, ndim = Unbounded(task.problem), task.problem.ndim
    training, held_out = np.split(unbounded.from_x(task.case.draws(task.budget, task.seed)), 2)
    flow = harmonic.model.RQSplineModel(ndim, n_layers=4, standardize=True, temperature=0.9)
    flow.fit(training, batch_size=128, epochs=20)
    # The library works in single precision, so the logs are brought near zero first.
    log_values = unbounded.log_posterior(held_out)
    chains = harmonic.Chains(ndim)
    chains.add_chains_2d(held_out, log_values - log_values.max(), 50)
    evidence = harmonic.Evidence(chains.nchains, flow)
    evidence.add_chains(chains)
    error = evidence.compute_ln_inv_evidence_errors()[1]
    return Estimate(float(log_values.max()) - float(evidence.ln_evidence_inv), float(error))
