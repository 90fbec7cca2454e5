import json
import random

import numpy as np
import pytest

import tqpipe as tq
from tests.recipe import toy
from tqpipe.stages.base import Stage


def never(x):
    pytest.fail("the likelihood was called")


def test_a_run_meets_the_exact_value_and_records_itself():
    result = toy.recipe(budget=4000).run(toy.problem(name="normal"), seed=1)
    assert abs(result.log_z - toy.LOG_Z) < 3 * result.log_z_err
    record = json.loads(json.dumps(result.record))
    assert record["recipe"] == [{"stage": "Draw", "calls": 40}, {"stage": "Average", "power": 1.0}]
    assert [row["calls"] for row in record["stages"]] == [40, 3960]
    assert (result.name, result.n_calls) == ("normal", 4000)


def test_a_drawn_seed_repeats_the_run_and_global_state_is_untouched():
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    first, other = toy.recipe().run(toy.problem()), toy.recipe().run(toy.problem())
    assert first.log_z != other.log_z
    assert toy.same(first, toy.recipe().run(toy.problem(), first.record["seed"]))
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


def test_repeated_stages_have_their_own_names_and_seeds():
    one, two = tq.Recipe(toy.Draw(), toy.Draw()).run(toy.problem(), 1).datasets.values()
    assert (one.attrs["stage"], two.attrs["stage"]) == ("Draw", "Draw_2")
    assert not np.isin(one["first"], two["first"]).any()


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ((toy.Average(), toy.Draw()), "Average needs first.*Move Draw before it"),
        ((toy.Average(),), "Add the stage"),
        ((toy.Draw,), r"Write Draw\(\)"),
        (([toy.Draw()],), "own argument"),
        ((), "at least one"),
    ],
)
def test_a_wrong_recipe_is_refused(stages, message):
    with pytest.raises(tq.TQError, match=message):
        tq.Recipe(*stages)


@pytest.mark.parametrize("key", ["seed", "budget"])
@pytest.mark.parametrize("value", [-1, 2.5, "7", True, float("nan"), float("inf")])
def test_a_bad_seed_or_budget_is_refused(key, value):
    with pytest.raises(tq.TQError, match=f"{key} cannot be"):
        toy.recipe().run(toy.problem(never), **{key: value})


def test_a_stage_is_held_to_its_contract():
    class Meddle(Stage):
        def run(self, dataset, context):
            dataset["first"].values[:] = 0
            return dataset

    class Forget(Meddle):
        gives = ("promised",)

    class Silent(Stage):
        def run(self, dataset, context):
            pass

    assert tq.Recipe(toy.Draw(), Meddle()).run(toy.problem(), 1).datasets["Draw"]["first"].all()
    for stage, message in ((Forget(), "gives promised"), (Silent(), "returned a NoneType")):
        with pytest.raises(tq.TQError, match=message):
            tq.Recipe(toy.Draw(), stage).run(toy.problem(), 1)
