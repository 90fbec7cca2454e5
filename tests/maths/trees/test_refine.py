import numpy as np
import pytest

from tqpipe.errors import SettingError
from tqpipe.maths.trees.cells import Cut
from tqpipe.maths.trees.forest import Forest
from tqpipe.maths.trees.grow import grow_forest
from tqpipe.maths.trees.refine import PRIORITIES, refine_forest
from tqpipe.maths.trees.rules import integrate_leaves
from tqpipe.maths.trees.splits import minsse_cut


def log_peak(root, u):
    return -50 * ((u - 0.4) ** 2).sum(axis=1)


class Recorded:
    def __init__(self, function=log_peak):
        self.function, self.batches = function, []

    def __call__(self, root, u):
        self.batches.append(u)
        return self.function(root, u)


def start(n=40, **options):
    rng = np.random.default_rng(0)
    root, u = np.zeros(n, int), rng.random((n, 2))
    return (
        grow_forest(root, u, log_peak(root, u), 1, log=True, rng=rng, **options),
        root,
        u,
        log_peak(root, u),
    )


@pytest.mark.parametrize("max_points", [1, 6])
def test_range_is_the_papers_loop_written_out(max_points):
    forest, root, u, log_y = start(max_points=max_points)
    refined = refine_forest(forest, root, u, log_y, log_peak, calls=60, rng=np.random.default_rng(1))

    rng = np.random.default_rng(1)
    for _ in range(60):
        leaf, y = forest.locate(np.zeros(len(u), int), u), np.exp(log_peak(None, u))
        ranks = [(np.ptp(y[leaf == k]), volume) for k, volume in enumerate(forest.log_volumes())]
        worst = ranks.index(max(ranks))
        new = forest.place(np.array([worst]), rng.random((1, 2)), rng)
        inside, u = np.vstack([u[leaf == worst], new]), np.vstack([u, new])
        forest = forest.extended({forest.leaves[worst]: minsse_cut(inside, np.exp(log_peak(None, inside)))})
    np.testing.assert_array_equal(refined.boxes(), forest.boxes())


@pytest.mark.parametrize(("priority", "chosen"), [("range", 0), ("volume_range", 1), ("volume_spread", 2)])
def test_each_priority_takes_its_own_worst_leaf(priority, chosen):
    # Widths 0.1, 0.5, 0.4; ranges 3, 1, 1; standard deviations 1.5, 0.35, 0.5.
    forest = Forest.stumps(1, 1).extended({0: Cut(0, 0.1), 2: Cut(0, 0.6)})
    u = np.array([0.02, 0.08, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9])[:, None]
    log_y = np.log([1, 4, 1, 1.5, 1.5, 2, 1, 2]) - 5000
    evaluate, root = Recorded(), np.zeros(8, int)
    refine_forest(forest, root, u, log_y, evaluate, calls=1, priority=priority, rng=np.random.default_rng(0))
    assert forest.locate(root[:1], evaluate.batches[0]) == [chosen]


@pytest.mark.parametrize("split", ["minsse", "oblique"])
@pytest.mark.parametrize("priority", PRIORITIES)
def test_every_call_is_spent_and_makes_one_more_leaf(priority, split):
    forest, *points = start(split=split, max_points=3)
    evaluate = Recorded()
    rng = np.random.default_rng(0)
    refined = refine_forest(forest, *points, evaluate, calls=25, priority=priority, batch=10, rng=rng)
    assert [len(batch) for batch in evaluate.batches] == [10, 10, 5]
    assert len(refined.leaves) == len(forest.leaves) + 25
    assert np.exp(refined.log_volumes()).sum() == pytest.approx(1)


@pytest.mark.parametrize("priority", ["volume_range", "volume_spread"])
def test_volume_aware_refinement_beats_as_many_uniform_points(priority):
    forest, *points = start(100)
    rng = np.random.default_rng(0)
    refined = refine_forest(forest, *points, log_peak, calls=700, priority=priority, rng=rng)
    errors = [
        integrate_leaves("random", tree, *points, log_peak, calls=8000, rng=rng).total()[1]
        for tree in (refined, start(800)[0])
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("priority", PRIORITIES)
def test_empty_roots_repeats_and_zero_density_are_ordinary(priority):
    root, u, log_y = np.zeros(3, int), np.full((3, 2), 0.5), np.full(3, -np.inf)
    evaluate = Recorded(lambda root, u: np.full(len(u), -np.inf))
    rng = np.random.default_rng(0)
    refined = refine_forest(
        Forest.stumps(2, 2), root, u, log_y, evaluate, calls=20, priority=priority, rng=rng
    )
    assert sum(map(len, evaluate.batches)) == 20
    assert np.bincount(refined.leaf_roots).min() > 5


def test_an_unknown_priority_is_refused():
    with pytest.raises(SettingError, match="Did you mean 'range'"):
        refine_forest(*start(), log_peak, calls=1, priority="rang", rng=None)
