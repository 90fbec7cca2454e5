"""Recipes in TOML: one run, a comparison of models, or a sweep."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import tqpipe
from tqpipe.errors import SettingError, suggest
from tqpipe.recipe.document import Document, KeyPath
from tqpipe.recipe.presets import preset
from tqpipe.recipe.recipe import DEFAULT_BUDGET, Recipe, checked_calls, checked_seed
from tqpipe.recipe.references import Loader, names_a_file_object, needs_arguments
from tqpipe.recipe.runner import Resources, numbered
from tqpipe.recipe.sweep import Run, cell_label, gather, grid, labels, run_all
from tqpipe.results.comparison import Comparison, compare
from tqpipe.results.result import Result
from tqpipe.stages.base import Stage

_TOP_KEYS = ("model", "seed", "budget", "preset", "stages")
_STAGES = ("Sampler", "TreeBuild", "ActiveRefine", "Integrate", "Diagnose")
_PATH_SETTINGS = ("samples", "weights")

Values = Mapping[KeyPath, Any]


def load_recipe(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> "RecipeFile":
    """Read a TOML recipe and run the Python files that it names. `overrides` maps dotted keys to values."""
    return RecipeFile(Path(path), overrides or {})


class RecipeFile:
    """Every run that a file describes, all checked before the first likelihood call."""

    def __init__(self, path: Path, overrides: Mapping[str, Any]) -> None:
        self._document = document = Document(path, overrides)
        self._loader = Loader(path.absolute().parent)
        self._used: set[str] = set()
        self._models = self._named_models()
        swept = {
            ".".join(document.spelling["sweep", *key][1:]): each
            for key, each in document.under("sweep").items()
        }
        self._is_sweep = bool(swept)
        fixed = {key: value for key, value in document.values.items() if key[0] not in ("sweep", "model")}
        over = {key: each for key, each in swept.items() if key.lower() != "model"}
        if len(self._models) > 1 or len(over) < len(swept) or not swept:
            over = {"model": list(self._models), **over}
        with document.blaming(("sweep",)):
            cells = grid(over)
        self._coords = {key.lower() if "." not in key else key: labels(each) for key, each in over.items()}
        self.runs = [self._plan(fixed, cell) for cell in cells]
        for key in document.values:
            self._check_used(key)

    def run(
        self,
        *,
        cache: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
        verify: bool = True,
    ) -> Result | Comparison | xr.Dataset:
        """A dataset if there is a sweep; otherwise a result, or a comparison if there are several models."""
        resources = Resources(cache, workers, executor, progress, verify)
        if self._is_sweep:
            return gather(self._coords, self.runs, resources)
        finished = (
            dict(run_all(self.runs, resources)) if len(self.runs) > 1 else {0: self.runs[0].result(resources)}
        )
        results = {name: finished[place] for place, name in enumerate(self._models)}
        for name, result in results.items():
            result.record["name"] = name
        return compare(results) if len(results) > 1 else finished[0]

    def _named_models(self) -> dict[str, Any]:
        """Problems by name, from one reference, a list of them, or a table."""
        document = self._document
        key = ("sweep", "model") if ("sweep", "model") in document.values else ("model",)
        given = [
            (("model", *rest), each) for rest, each in document.under("model").items() if key == ("model",)
        ]
        if not given and (listed := document.values.get(key)):
            given = [(key, each) for each in (listed if isinstance(listed, list) else [listed])]
        if not given:
            for other in document.values:  # A misspelt key explains this better.
                if len(other) == 1 or other[0].startswith("model"):
                    self._check_used(other)
            raise SettingError(
                f'{document.path} names no model. Add model = "file.py:name" above the first table.'
            )
        models = {}
        for place, reference in given:
            with document.blaming(place):
                problem = self._loader.problem(reference)
                name = (
                    document.spelling[place][-1]
                    if place != key
                    else problem.name or reference.rpartition(":")[2]
                )
                name = reference if name in models else name
                if name in models:
                    raise SettingError(f"The model {reference} is listed twice. List each once.")
            models[name] = problem
        return models

    def _plan(self, fixed: Values, cell: Mapping[str, Any]) -> Run:
        values = {**fixed, **{tuple(key.lower().split(".")): value for key, value in cell.items()}}
        blaming = self._document.blaming
        with blaming(("seed",)):
            seed = checked_seed(values.get(("seed",), 0))
        with blaming(("budget",)):
            budget = checked_calls(values.get(("budget",), DEFAULT_BUDGET))
        with blaming(("stages",) if ("stages",) in values else ("preset",)):
            outline = self._outline(values)
        stages = []
        for name, (kind, settings) in zip(
            numbered([kind.__name__ for kind, _ in outline]), outline, strict=True
        ):
            self._used.add(name)
            with blaming((name.lower(),)):
                own = {key[1:]: value for key, value in values.items() if key[0] == name.lower()}
                stages.append(kind(**{**settings, **self._settings(kind, own)}))
        with blaming(("stages",)):
            recipe = Recipe(*stages, budget=budget)
        label = cell_label(cell) if self._is_sweep else cell["model"]
        return Run(label, recipe, self._models[cell.get("model", next(iter(self._models)))], seed)

    def _outline(self, values: Values) -> list[tuple[type[Stage], dict[str, Any]]]:
        """The stages' classes in order, each with the settings that the preset gives it."""
        base = {
            type(stage): {
                key: value
                for key, value in stage.describe().items()
                if value != type(stage)().describe()[key]
            }
            for stage in preset(values.get(("preset",), "default")).stages
        }
        listed = values.get(("stages",))
        if listed is None:
            return list(base.items())
        if not isinstance(listed, list) or not all(isinstance(each, str) for each in listed):
            raise SettingError(
                'stages must be a list of names, such as ["Sampler", "TreeBuild"]. '
                "Put their settings in tables such as [Sampler]."
            )
        return [(kind, base.get(kind, {})) for kind in map(self._stage_class, listed)]

    def _stage_class(self, name: str) -> type[Stage]:
        known = {each.lower(): each for each in _STAGES}.get(name.strip().lower())
        if known is None and ":" not in name:
            raise SettingError(
                f'There is no stage {name!r}. {suggest(name, _STAGES)} Name your own as "file.py:Name".'
            )
        kind = getattr(tqpipe, known) if known else self._loader.load(name)
        if not (isinstance(kind, type) and issubclass(kind, Stage)):
            raise SettingError(f"{name} is not a stage. Name a class that derives from tq.Stage.")
        return kind

    def _settings(self, kind: type[Stage], own: Values) -> dict[str, Any]:
        if own.get((), {}) != {}:
            raise SettingError(
                f"{kind.__name__} takes a table. Write [{kind.__name__}], then one setting a line."
            )
        fields = {name.lower(): name for name in kind.model_fields}
        settings: dict[str, Any] = {}
        for key, value in own.items():
            if key:
                name = fields.get(key[0], key[0])
                field = kind.model_fields.get(name)
                is_path = (
                    name in _PATH_SETTINGS or field is not None and field.annotation in (Path, Path | None)
                )
                table = settings
                for part in (name, *key[1:])[:-1]:
                    table = table.setdefault(part, {})
                table[(name, *key[1:])[-1]] = self._value(value, is_path)
        return settings

    def _value(self, value: Any, is_path: bool) -> Any:
        if names_a_file_object(value):
            found = self._loader.load(value)
            return found() if isinstance(found, type) and not needs_arguments(found) else found
        if is_path and isinstance(value, list):
            return [self._value(each, is_path) for each in value]
        return self._loader.path(value) if is_path and isinstance(value, str) else value

    def _check_used(self, key: KeyPath) -> None:
        skip = int(key[0] == "sweep" and len(key) > 1)
        name, written = key[skip], self._document.spelling[key][skip]
        plain_key = name in _TOP_KEYS and (len(key) == skip + 1 or name == "model")
        if (
            plain_key
            or name in map(str.lower, self._used)
            or key == ("sweep",)
            and not self._document.values[key]
        ):
            return
        if name in map(str.lower, _STAGES):
            advice = f"This recipe has no {written} stage. Add it to stages = [...], or remove its settings."
        elif name in (*_TOP_KEYS, "sweep"):
            advice = f"{written} has the wrong form: sweep is a [table], and the other keys are plain values."
        else:
            known = [*_TOP_KEYS, "sweep", *sorted(self._used or _STAGES)]
            advice = f"Unknown key {written!r}. {suggest(written, known)}"
        raise SettingError(f"{self._document.place(key)}: {advice}", written)
