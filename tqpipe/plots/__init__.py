"""Matplotlib plots of results, comparisons and sweeps. Each takes axes, or makes them, and returns them."""

from tqpipe.plots.curves import convergence, cumulative, removal
from tqpipe.plots.draws import corner
from tqpipe.plots.leaves import partition
from tqpipe.plots.runs import comparison, sweep

__all__ = ["comparison", "convergence", "corner", "cumulative", "partition", "removal", "sweep"]
