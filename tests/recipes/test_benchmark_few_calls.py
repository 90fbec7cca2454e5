import shutil

from recipes.benchmarks import few_calls, few_calls_page
from recipes.benchmarks.store import Run, Store


def test_a_measured_run_reaches_the_page(tmp_path, monkeypatch):
    shutil.copytree(few_calls.FOLDER, tmp_path / "runs" / "few-calls")
    for folder in ("images", "results"):
        (tmp_path / folder).mkdir()
    monkeypatch.setattr(few_calls_page, "DOCS", tmp_path)
    store, run = Store(tmp_path / "runs" / "few-calls"), Run("pima-m2", "tqpipe", "nothing", 400, 99)
    before = len(few_calls_page.at(store.rows(), "pima-m2", 400))
    measures = few_calls.measure(run)
    assert measures["calls"] <= 400
    assert abs(measures["error"]) < 0.01
    store.add(run, measures)
    few_calls_page.write(store)
    assert f"| pima-m2 | 6 | {before + 1}, " in (tmp_path / "results" / "few-calls.md").read_text("utf-8")
