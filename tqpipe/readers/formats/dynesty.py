"""dynesty: live results, or the sampler that holds them. Checkpoints are pickles, so are not read."""

from typing import Any

import numpy as np

from tqpipe.arrays import normalised
from tqpipe.readers.options import ReadOptions
from tqpipe.readers.reading import Reading


def claims(source: object) -> bool:
    return hasattr(source, "run_nested") or (hasattr(source, "samples_u") and hasattr(source, "logwt"))


def read(source: Any, options: ReadOptions) -> Reading:
    results = source.results if hasattr(source, "run_nested") else source
    values = np.array(results.samples, dtype=float)
    return Reading(
        values,
        None,
        {"weight": normalised(np.asarray(results.logwt)), "log_likelihood": np.asarray(results.logl)},
        sampled=[True] * values.shape[1],
        unit=np.array(results.samples_u, dtype=float),
        sampling="nested",
        constants="included",
        recorded=(results.logz[-1], results.logzerr[-1]),
    )
