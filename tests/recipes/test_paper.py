import json
import math
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy import integrate

import tqpipe as tq
from recipes.paper import experiments, table
from recipes.paper.__main__ import main
from recipes.paper.errors import Errors
from recipes.paper.experiments import METHODS, paper_case, percentage_error


@pytest.mark.parametrize("name", experiments.GEOMETRY)
def test_exact_values_match_quadrature(name):
    case, (_, (low, high)) = paper_case(name, 1), experiments.GEOMETRY[name]
    x = np.linspace(low, high, 2001)
    mean = integrate.simpson(np.exp(case.problem().function(x[:, None])), x=x) / (high - low)
    assert case.log_z == pytest.approx(math.log(mean), abs=1e-9)


@pytest.mark.parametrize(("method", "calls"), [("tq-s", [2000, 0, 10_000]), ("tq-a", [1500, 0, 500, 10_000])])
def test_tree_quadrature_spends_a_true_12000_calls_and_is_right(method, calls):
    case = paper_case("Camel", 2)
    result = METHODS[method].recipe(partial(case.draws, seed=0)).run(case.problem(), 0)
    assert [stage["calls"] for stage in result.record["stages"]] == calls
    assert abs(result.log_z - case.log_z) < 3 * result.log_z_err < 0.05


@pytest.mark.parametrize(("split", "rule"), [("oblique", "random"), ("minsse", "gp"), ("kd", "gp")])
def test_the_parts_that_the_paper_left_undone_integrate(split, rule):
    case = paper_case("Gaussian", 2)
    tree = tq.TreeBuild(charts="prior", stop="full", split=split, max_leaves=60)
    recipe = tq.Recipe(tq.Sampler("uniform", calls=1000), tree, tq.Integrate(rule=rule), budget=7000)
    result = recipe.run(case.problem(), 0)
    assert abs(result.log_z - case.log_z) < 3 * result.log_z_err < 0.1


def test_stored_runs_are_resumed_not_repeated(tmp_path):
    errors = Errors(tmp_path)
    errors.measured("simple", "Quad", 1, 2)
    path = tmp_path / "simple.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"Quad-1d": [1.0, 2.0]}))
    third = percentage_error("simple", paper_case("Quad", 1), 2)
    assert errors.measured("simple", "Quad", 1, 3) == pytest.approx([1, 2, third], rel=1e-3)
    errors.forget("simple")
    assert errors.measured("simple", "Quad", 1, 2)[0] != 1


def test_the_gap_between_medians_is_in_standard_errors():
    errors = np.random.default_rng(0).normal(size=2000)
    standard_error = math.sqrt(math.pi / 2 * (1 / 2000 + 1 / 100))
    assert table.median_gap(errors, "-1.0 ± 9") == pytest.approx(1 / standard_error, rel=0.15)


def test_the_command_writes_the_table_and_figures_from_stored_runs(tmp_path):
    (tmp_path / "runs").mkdir()
    for number, method in enumerate(METHODS):
        stored = {
            f"{name}-{ndim}d": [number, number + 2] for name in experiments.GEOMETRY for ndim in (1, 5, 10)
        }
        (tmp_path / "runs" / f"{method}.json").write_text(json.dumps(stored))
    outcome = CliRunner().invoke(main, ["--quick", "--output", str(tmp_path)], catch_exceptions=False)
    assert outcome.exit_code == 0
    page = (tmp_path / "results" / "paper-table.md").read_text("utf-8")
    assert "| Camel | Simple MC | 1 ± 1.4 | 1 ± 1.4 | 1 ± 1.4 | 2 |" in page
    pictures = [np.array(Image.open(path).convert("L")) for path in (tmp_path / "images").iterdir()]
    assert len(pictures) == 5 and all(picture.std() > 10 for picture in pictures)
