import csv
import io
import json

import pytest
import xarray as xr

from tests.results.made import made_sweep
from tqpipe.errors import TQError
from tqpipe.results.sweep import sweep_csv, sweep_json, sweep_text


def test_every_run_is_exported_beside_its_own_labels():
    sweep = made_sweep(["=M1", "M2"])
    content = json.loads(sweep_json(sweep))
    assert len(content["runs"]) == 12 and not content["reliable"]
    for run in content["runs"]:
        assert run["log_z"] == sweep["log_z"].sel({key: run[key] for key in content["swept"]})
    rows = list(csv.DictReader(io.StringIO(sweep_csv(sweep))))
    assert [float(row["log_z"]) for row in rows] == [run["log_z"] for run in content["runs"]]
    assert rows[0]["model"] == "'=M1"
    assert "12 (11 reliable)" in sweep_text(sweep)


def test_the_display_counts_the_warnings_it_leaves_out_and_the_export_keeps_them():
    sweep = made_sweep()
    sweep["warnings"] = xr.full_like(sweep["log_z"], "Stuck.\nShort.", dtype=object)
    assert "model = M1, budget = 1000, seed = 2: Short." in sweep_text(sweep)
    assert "14 more" in sweep_text(sweep)
    assert sweep_json(sweep).count("Stuck.") == 12


def test_another_dataset_is_refused():
    with pytest.raises(TQError, match="not a sweep"):
        sweep_text(xr.Dataset())
