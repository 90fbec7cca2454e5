from pathlib import Path

import numpy as np
import pytest

import tqpipe as tq
from tests.recipe.toy import cached
from tqpipe.recipe.document import parse_override
from tqpipe.recipe.recipe_file import load_recipe

MODEL = """
from pathlib import Path
import tqpipe as tq
from scale import WIDTH
from tests.recipe.toy import Average, Draw

normal = tq.Problem(lambda x: -0.5 * (x[0] / WIDTH) ** 2, {"a": (-5, 5)})

def laplace():
    return tq.Problem(lambda x: -abs(x[0]), {"a": (-5, 5)}, name="Laplace")

def halve(u, values, rng):
    return 0, 0.5

class Read(Draw):
    table: Path
"""
ONE = 'model = "model.py:normal"\n'
TOY = 'stages = ["model.py:Draw", "model.py:Average"]\nbudget = 100\n'


@pytest.fixture
def load(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "scale.py").write_text("WIDTH = 1")

    def load(text, *overrides, encoding="utf-8"):
        (tmp_path / "recipe.toml").write_text(text, encoding=encoding)
        return load_recipe(tmp_path / "recipe.toml", dict(map(parse_override, overrides)))

    return load


def settings(recipe):
    return [(type(stage).__name__, stage.describe()) for stage in recipe.stages]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_says_what_python_says(load, encoding):
    text = '# Größe\nModel = " model.py:normal "\nSEED = 3\nbudget = 1e3\npreset = "TQ-s"\n'
    text += '[sampler]\nBackend = "uniform"\nmethod = "random"\n[ TreeBuild ]\nsplit = "kd"\n'
    (run,) = load(text, "TreeBuild.max_points=4", encoding=encoding).runs
    expected = tq.Recipe(
        tq.Sampler("uniform", method="random"),
        tq.TreeBuild(charts="prior", stop="full", split="kd", max_points=4),
        tq.Integrate(rule="random"),
        tq.Diagnose(),
    )
    assert (run.seed, run.recipe.budget, settings(run.recipe)) == (3, 1000, settings(expected))


def test_models_are_compared_by_name(load):
    listed = load(TOY + 'model = ["model.py:normal", "model.py:laplace"]').run()
    named = load(TOY + '[model]\n"No. 1" = "model.py:normal"\nB = "model.py:laplace"').run()
    assert (list(listed.results), list(named.results)) == (["normal", "Laplace"], ["No. 1", "B"])
    assert named.results["No. 1"].log_z == load(TOY + ONE).run().log_z


def test_a_sweep_is_one_labelled_dataset(load):
    text = (
        TOY
        + 'model = ["model.py:normal", "model.py:laplace"]\n[sweep]\nseed = [4, 5]\naverage.Power = [1, 2]'
    )
    sweep = load(text).run()
    assert dict(sweep["log_z"].sizes) == {"model": 2, "seed": 2, "Average.power": 2}
    alone = load(text, "seed=5", "Average.power=2", "model=model.py:laplace").run()
    assert sweep["log_z"].loc["Laplace", 5, 2] == alone.log_z


def test_presets_can_be_swept(load):
    runs = load(ONE + '[ActiveRefine]\ncalls = 9\n[sweep]\npreset = ["tq-s", "tq-a"]').runs
    assert [len(run.recipe.stages) for run in runs] == [4, 5]
    assert (runs[1].recipe.stages[2].priority, runs[1].recipe.stages[2].calls) == ("range", 9)


def test_an_edited_helper_is_loaded_again(load, tmp_path):
    first = load(TOY + ONE).run(cache=tmp_path / "cache")
    assert cached(load(TOY + ONE).run(cache=tmp_path / "cache")) == [True, True]
    (tmp_path / "scale.py").write_text("WIDTH = 2")
    assert "WIDTH changed" in load(TOY + ONE).runs[0].misses(tmp_path / "cache")["Draw"]
    assert load(TOY + ONE).run(cache=tmp_path / "cache", verify=False).log_z > first.log_z


@pytest.mark.parametrize(
    "text",
    [
        'stages = ["Sampler"]\n[Sampler]\nsamples = "draws.csv"',
        'stages = ["model.py:Read"]\nRead.table = "draws.csv"',
    ],
)
def test_files_count_from_the_recipe_and_by_their_contents(load, tmp_path, text):
    hits = []
    for seed in (0, 0, 1):
        np.savetxt(
            tmp_path / "draws.csv", np.random.default_rng(seed).normal(size=50), header="a", comments=""
        )
        hits += cached(load(ONE + text).run(cache=tmp_path / "cache"))
    assert hits == [False, True, False]


def test_a_setting_can_name_an_object(load):
    (run,) = load(ONE + 'TreeBuild.split = "model.py:halve"').runs
    assert run.recipe.stages[1].split(None, None, None) == (0, 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ONE + "budgt = 5", "line 2: Unknown key 'budgt'. Did you mean 'budget'"),
        ('modle = "model.py:normal"', "line 1: .*Did you mean 'model'"),
        ("seed = 1", "names no model"),
        (ONE + "[Integrat]\nrule = 'mean'", "line 3: .*Did you mean 'Integrate'"),
        (ONE + "[Integrate]\n\nrul = 'mean'", "line 4: .*Did you mean 'rule'"),
        (ONE + "[Integrate]\nrule = 'maen'", "line 3: .*Did you mean 'mean'"),
        (ONE + "[Sampler]\nbackend = 'emce'", "line 3: .*Did you mean 'emcee'"),
        (ONE + "[Sampler]\nbackend = 'uniform'\nmetod = 1", "line 4: .*Did you mean 'method'"),
        (ONE + "[Integrate]\nseed = 1", "line 3: .*above the first table"),
        (ONE + "Sampler = 'emcee'", "line 2: Sampler takes a table"),
        (ONE + "preset = 'tqs'", "line 2: .*Did you mean 'tq-s'"),
        (ONE + "preset = 'tq-s'\nActiveRefine.calls = 1", "line 3: This recipe has no ActiveRefine"),
        (ONE + "stages = ['Sampler', 'TreBuild']", "line 2: .*Did you mean 'TreeBuild'"),
        (ONE + "stages = ['TreeBuild', 'Sampler']", "line 2: .*Move Sampler before it"),
        (ONE + "[[stages]]\nstage = 'Sampler'", "line 2: stages must be a list of names"),
        (ONE + "seed = -1", "line 2: seed cannot be -1"),
        (ONE + "seed = 1\nSeed = 2", "set twice"),
        (ONE + "budget = 50,000", "line 2.*no comma"),
        (ONE + "preset = “tq-s”", "line 2.*straight quotes"),
        (ONE + "a = " + "[" * 5000, "nests too deeply"),
        (ONE + "[sweep]\nsed = [1]", "line 3: .*Did you mean 'seed'"),
        (ONE + "[sweep]\nseed = 1", "line 3: .*needs a list"),
        (ONE + "[sweep]\nseed = [1, -1]", "line 3: seed cannot be -1"),
        (ONE + "[sweep]\nIntegrate.rule = ['mean', 'sobel']", "line 3: .*Did you mean 'sobol'"),
        ('model = "modl.py:normal"', "line 1: .*Did you mean 'model.py'"),
        ('model = "model.py:norml"', "line 1: .*Did you mean 'normal'"),
        ('model = "model.py"', "line 1: .*file.py:name"),
        ('model = "model.py:halve"', "line 1: .*is a function. Name a tq.Problem"),
        ('model = ["model.py:normal", "model.py:normal"]', "twice"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_mistake_names_its_place_and_remedy(load, text, message):
    with pytest.raises(tq.TQError, match=f"recipe.toml.*{message}"):
        load(text)


def test_a_mistaken_override_is_named(load):
    with pytest.raises(tq.TQError, match="--set Integrate.rul: .*Did you mean 'rule'"):
        load(ONE, "Integrate.rul=mean")


def test_a_failing_model_file_shows_its_own_traceback(load, tmp_path):
    (tmp_path / "scale.py").write_text("\nWIDTH = 1 / 0")
    with pytest.raises(tq.TQError, match=r'(?s)scale.py", line 2.*ZeroDivisionError'):
        load(ONE)


def test_the_pima_recipe_names_both_models():
    recipe = load_recipe(Path(__file__).parents[2] / "recipes" / "pima.toml")
    assert [(run.label, run.problem.ndim) for run in recipe.runs] == [("Pima M1", 5), ("Pima M2", 6)]
