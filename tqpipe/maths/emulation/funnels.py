"""Noticing that a climb is going down the neck of a funnel, where the height rises and the mass falls."""

from dataclasses import replace

import numpy as np

from tqpipe.maths.emulation.peak import Peak, rises_on_both_sides
from tqpipe.maths.emulation.surface import Asks, Surface

# A climb is sounded after this many steps, which most never need, and then after every so many more.
_FIRST_SOUNDING, _BETWEEN_SOUNDINGS = 12, 4
# Soundings go back along the climb to these shares of its steps, for as long as the mass rises.
_BACK = (0.65, 0.45, 0.3, 0.2, 0.1)
# An earlier place is the bulk if it holds this much more, in log, than where the climb is.
_CLEAR_GAIN = 3.0


def bulk_behind(surface: Surface, steps: list[Peak]) -> Asks[Peak | None]:
    """The step with the most mass by Laplace's rule, if the climb has clearly left that behind."""
    if len(steps) < _FIRST_SOUNDING or len(steps) % _BETWEEN_SOUNDINGS:
        return None
    earlier = [steps[int(share * len(steps))] for share in _BACK]
    # The climb's own axes are rough, but cost nothing.
    if steps[-1].log_mass > earlier[1].log_mass:
        return None
    if not (end := (yield from _sounded(surface, steps[-1]))):
        return None
    best = end
    for step in earlier:
        found = yield from _sounded(surface, step)
        if not (found and found.log_mass > best.log_mass):
            break
        best = found
    return best if best.log_mass > end.log_mass + _CLEAR_GAIN else None


def _sounded(surface: Surface, step: Peak) -> Asks[Peak | None]:
    """With the width along each parameter, the others held still; None at a wall."""
    reach = np.diag(1 / np.linalg.norm(np.linalg.inv(step.axes), axis=0))
    bend = -(yield from rises_on_both_sides(surface, step, reach)).sum(axis=0)
    if not np.isfinite(bend).all():
        return None
    # No axis is wider than the prior.
    return replace(step, axes=reach / np.maximum(np.sqrt(np.abs(bend)), np.diag(reach)))
