"""One self-contained page for a result, a comparison or a sweep."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from tqpipe.errors import TQError
from tqpipe.report import figures
from tqpipe.results.card import Card, Table, templates
from tqpipe.results.comparison import Comparison, comparison_card
from tqpipe.results.estimate import rounded, with_error
from tqpipe.results.export import FilePath, write_text
from tqpipe.results.result import Result, has_draws, result_card
from tqpipe.results.sweep import sweep_card

LONGEST_SETTING = 200


@dataclass(frozen=True)
class Section:
    """A card, then its plots, its tables, and lists of labelled facts."""

    card: Card
    images: list[figures.Image]
    tables: dict[str, Table] = field(default_factory=dict)
    lists: dict[str, dict[str, str]] = field(default_factory=dict)


def write_report(subject: Result | Comparison | xr.Dataset, path: FilePath) -> None:
    """Write an HTML page for a result, a comparison or a sweep. It needs no other file and no network."""
    if isinstance(subject, Result):
        sections = [_result_section(subject, subject.name)]
    elif isinstance(subject, Comparison):
        sections = [Section(comparison_card(subject), figures.comparison_images(subject))]
        sections += [_result_section(subject.results[name], name) for name in subject.ranking]
    elif isinstance(subject, xr.Dataset):
        lists = _provenance(subject.attrs)
        sections = [Section(sweep_card(subject), figures.sweep_images(subject), lists=lists)]
    else:
        raise TQError(f"A report shows a result, a comparison or a sweep, not a {type(subject).__name__}.")
    write_text(templates().get_template("report/page.html").render(sections=sections), path)


def _result_section(result: Result, name: str) -> Section:
    tables = {}
    if has_draws(result.dataset):
        tables["Posterior"] = _posterior_table(result)
    if result.record.get("stages"):
        tables["Calls and time by stage"] = _cost_table(result.record["stages"])
    lists = {
        "Diagnostics": {key.replace("_", " "): _figure(value) for key, value in result.diagnostics.items()},
        **_provenance(result.record),
    }
    return Section(replace(result_card(result), title=name), figures.result_images(result), tables, lists)


def _posterior_table(result: Result) -> Table:
    rows = [
        [
            str(row.Index),
            with_error(row.mean, row.mean_err),
            *(rounded(value, row.sd / 10) for value in (row.sd, row.lower, row.median, row.upper)),
        ]
        for row in result.summary(0.95).to_dataframe().itertuples()
    ]
    return Table(["parameter", "mean", "sd", "2.5%", "median", "97.5%"], rows)


def _cost_table(stages: list[dict[str, Any]]) -> Table:
    total = {"stage": "total", **{key: sum(stage[key] for stage in stages) for key in ("calls", "seconds")}}
    rows = [
        [
            stage["stage"] + (" (cached)" if stage.get("cached") else ""),
            f"{stage['calls']:,}",
            f"{stage['seconds']:,.2f}",
        ]
        for stage in [*stages, total]
    ]
    return Table(["stage", "calls", "seconds"], rows)


def _provenance(record: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    recipe = {
        key: str(record[key]) for key in ("seed", "budget", "fingerprint") if record.get(key) is not None
    }
    for number, stage in enumerate(record.get("recipe", []), 1):
        settings = [
            f"{key} = {_setting(value)}"
            for key, value in stage.items()
            if key != "stage" and value is not None
        ]
        recipe[f"{number}. {stage['stage']}"] = ", ".join(settings) or "defaults"
    return {"Recipe": recipe, "Versions": dict(record.get("versions", {}))}


def _setting(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= LONGEST_SETTING else text[:LONGEST_SETTING] + "…"


def _figure(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "not measured" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
