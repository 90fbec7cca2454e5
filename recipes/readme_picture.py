"""Draw the README's picture: python -m recipes.readme_picture"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import tqpipe as tq
from tqpipe import plots
from tqpipe.arrays import Array

PICTURE = Path("docs/images/partition.png")
MODE = stats.multivariate_normal([4.2, 0.2], [[0.3, -0.25], [-0.25, 0.6]])
LEAVES = 120


def ridge_height(a: Array) -> Array:
    return np.asarray(0.45 * (a + 1) ** 2 - 1.5)


def log_likelihood(points: Array) -> Array:
    """A curved ridge, and a tilted mode of half its mass."""
    a, b = points.T
    ridge = stats.norm.logpdf(a, -1.0, 1.0) + stats.norm.logpdf(b, ridge_height(a), 0.45)
    return np.asarray(np.logaddexp(ridge, MODE.logpdf(points) - np.log(2)))


def exact_draws(rng: np.random.Generator) -> Array:
    a = rng.normal(-1.0, 1.0, 1000)
    return np.vstack([np.column_stack([a, rng.normal(ridge_height(a), 0.45)]), MODE.rvs(500, rng)])


def main() -> None:
    problem = tq.Problem(log_likelihood, {"a": (-40, 40), "b": (-40, 40)}, vectorized=True)
    sampler = tq.Sampler("given", samples=exact_draws(np.random.default_rng(1)))
    trees = {
        "Boxes in the parameters": tq.TreeBuild(charts="prior", stop="full", max_leaves=LEAVES),
        "Boxes in fitted charts": tq.TreeBuild(charts="fitted", stop="full", max_leaves=LEAVES),
    }
    figure = Figure((8, 3.1), layout="constrained")
    for ax, (title, tree) in zip(figure.subplots(1, 2, sharey=True), trees.items(), strict=True):
        plots.partition(tq.Recipe(sampler, tree).run(problem, seed=1), ax=ax)
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="", frame_on=False)
    PICTURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURE, dpi=130)
    Image.open(PICTURE).convert("RGB").quantize().save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
