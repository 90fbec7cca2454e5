import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import tqpipe as tq
from tests.recipe import toy


def test_each_cell_is_the_run_that_its_labels_name(tmp_path):
    models = [toy.problem(name="normal"), toy.problem(lambda x: -abs(x[0]), name="Laplace")]
    over = {"model": models, "Average.power": [1, 2.5], "seed": range(3)}
    sweep = toy.recipe().sweep(None, over)
    alone = toy.recipe(power=2.5).run(models[1], 1)
    cell = sweep.sel({"model": "Laplace", "Average.power": 2.5, "seed": 1})
    assert sweep["log_z"].shape == (2, 2, 3)
    assert sweep.attrs["recipe"] == [{"stage": "Draw", "calls": 40}, {"stage": "Average"}]
    assert (cell["log_z"], cell["n_calls"], cell["reliable"]) == (alone.log_z, 100, alone.reliable)
    with ThreadPoolExecutor(3) as executor:
        assert toy.recipe().sweep(None, over, executor=executor, cache=tmp_path).identical(sweep)


def test_runs_go_side_by_side():
    both = threading.Barrier(2, timeout=30)

    class Meet(toy.Draw):
        def run(self, dataset, context):
            both.wait()
            return super().run(dataset, context)

    with ThreadPoolExecutor(2) as executor:
        sweep = tq.Recipe(Meet()).sweep(toy.problem(), {"seed": [1, 2]}, executor=executor)
    assert sweep["n_calls"].values.tolist() == [40, 40]


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"sed": [1]}, "Did you mean 'seed'"),
        ({"Average.powr": [1]}, "Did you mean 'power'"),
        ({"seed": 1}, "needs a list"),
        ({"seed": [1, 1]}, "twice"),
        ({"seed": range(1000), "budget": range(1000)}, "limit"),
        ({"budget": [100, 10]}, "In the run of budget = 10: The budget"),
    ],
)
def test_a_bad_sweep_is_explained(over, message):
    with pytest.raises(tq.TQError, match=message):
        toy.recipe().sweep(toy.problem(), over)
