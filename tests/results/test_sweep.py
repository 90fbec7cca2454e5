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


def test_another_dataset_is_refused():
    with pytest.raises(TQError, match="not a sweep"):
        sweep_text(xr.Dataset())
