"""Read other samplers' output into one labelled dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


def read_chains(source: Any, **options: Any) -> xr.Dataset:
    """Read a file, a run's root or folder, a list of files, or a sampler's own object.

    The dataset has `x(point, parameter)` and `weight(point)` and, where they are stored,
    `log_likelihood`, `log_prior`, `log_density` and `chain`. Its attributes say what the density includes.

    Options: `format` overrides detection; `names` names the columns; `columns` says which of a table's
    columns has which role, as in `{"log_likelihood": "-0.5*chi2"}`; `encoding` and `decimal` settle text.
    """
    # Imported here so that decoding a recipe's text does not load xarray.
    from tqpipe.readers.detect import read_source
    from tqpipe.readers.options import ReadOptions

    return read_source(source, ReadOptions(**options))
