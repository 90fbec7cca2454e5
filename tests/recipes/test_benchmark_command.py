"""The benchmark command stores, resumes and reruns, and its tables say what the rows say."""

import pytest
from click.testing import CliRunner

from recipes.benchmarks.cases.traps import make_samples
from recipes.benchmarks.command import SECTIONS, main
from recipes.benchmarks.measure import measure
from recipes.benchmarks.methods import METHODS
from recipes.benchmarks.sections.ablation import VARIANTS
from recipes.benchmarks.store import Run, Store
from recipes.benchmarks.suite import CASES
from recipes.benchmarks.task import Task


def benchmark(folder, *arguments):
    result = CliRunner().invoke(main, [*arguments, "--output", str(folder)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def stored(folder, *entries):
    """Return rows made of (case, method, start, error, stated error, reliable)."""
    store = Store(folder)
    for seed, (case, method, start, error, stated, reliable) in enumerate(entries):
        store.add(
            Run(case, method, start, 12_000, seed), {"error": error, "stated": stated, "reliable": reliable}
        )
    return store.rows()


def test_runs_resume_and_rerun_touches_only_what_it_names(tmp_path, monkeypatch):
    monkeypatch.setattr("recipes.benchmarks.command.write_page", lambda *_: None)  # slow, and tested below

    def runs_made(*arguments):
        return benchmark(tmp_path, "draws", "--only", "banana-2d", *arguments).count(" calls, ")

    assert runs_made("--methods", "bridge", "--seeds", "1") == 2
    assert runs_made("--methods", "bridge", "--seeds", "2") == 2
    assert runs_made("--rerun", "bridge-warp3", "--seeds", "1") == 1
    rows = Store(tmp_path / "runs").rows()
    assert rows["method"].value_counts().to_dict() == {"bridge": 2, "bridge-warp3": 1}
    assert (rows["calls"] == 12_000).all() and (rows["error"].abs() < 4 * rows["stated"]).all()


def test_another_benchmarks_table_in_the_folder_is_left_alone(tmp_path):
    (tmp_path / "other.csv").write_text(table := "method,seed,calls\ntqpipe,0,5\n")
    assert len(stored(tmp_path, ("bod", "tqpipe", "draws", 0.1, 0.1, True))) == 1
    Store(tmp_path).forget([Run("bod", "tqpipe", "draws", 12_000, 0)])
    assert not len(Store(tmp_path).rows()) and (tmp_path / "other.csv").read_text() == table


def test_every_page_is_written_even_with_no_rows(tmp_path):
    benchmark(tmp_path, "--no-run")
    pages = {path.stem: path.read_text("utf-8") for path in (tmp_path / "results").iterdir()}
    assert set(pages) == {f"benchmark-{name}" for name in SECTIONS}
    assert not any("| nan" in text for text in pages.values())


def test_an_unknown_name_lists_the_known_ones():
    result = CliRunner().invoke(main, ["--only", "bananna"])
    assert result.exit_code == 2 and "banana-2d" in result.output


def test_gain_is_over_the_better_bridge(tmp_path):
    rows = stored(
        tmp_path,
        ("bod", "tqpipe", "draws", 0.002, 0.002, True),
        ("bod", "tqpipe", "draws", -0.002, 0.002, False),
        ("bod", "bridge", "draws", 0.04, 0.04, None),
        ("bod", "bridge-warp3", "draws", -0.02, 0.02, None),
    )
    text = "\n".join(SECTIONS["draws"].page(rows).blocks)
    assert "| bod | 2 | 0.002 | 0.04 | 0.02 | 10 | 1/2 |" in text


def test_trust_figures_count_the_right_runs(tmp_path):
    rows = stored(
        tmp_path,
        ("bod", "tqpipe", "draws", 0.001, 0.001, True),
        ("bod", "tqpipe", "draws", 0.01, 0.001, True),  # many errors off, but under 0.02
        ("bod", "tqpipe", "draws", 0.001, 0.001, False),  # a false flag
        ("quad-10d", "tqpipe", "missing-modes", -0.7, 0.001, True),
        ("quad-10d", "tqpipe", "missing-modes", None, None, False),  # a refusal
        ("bod", "tqpipe-no-charts", "draws", -5, 0.001, True),  # not the default recipe
    )
    figures = SECTIONS["trust"].page(rows).blocks[1]
    assert "stated errors | 33.3% (1/3)" in figures
    assert "badly off | 20.0% (1/5)" in figures
    assert "flagged | 33.3% (1/3)" in figures


def test_vegas_is_set_up_soundly():
    # Not on the banana, where vegas understates its own error in half its runs.
    pytest.importorskip("vegas")
    row = measure(Run("bod", "vegas", "nothing", 50_000, 0))
    assert abs(row["error"]) < 4 * row["stated"] < 0.1
    assert 40_000 < row["calls"] <= 50_000


@pytest.mark.parametrize("method", VARIANTS)
def test_each_variant_of_tqpipe_is_right_within_its_metered_budget(method):
    case = CASES["correlated-2d"]
    task = Task(case, 2_000, 0, make_samples(case, "draws", 400, seed=0))
    estimate = METHODS[method](task)
    assert abs(estimate.log_z - case.log_z) < max(4 * estimate.log_z_err, 0.02) < 1
    assert 1_000 < task.calls <= 2_000
