"""The methods that the paper compares with, as stages: run them in a `tq.Recipe`."""

from tqpipe.baselines.bayesian import BayesianMonteCarlo
from tqpipe.baselines.monte_carlo import ImportanceSampling, SimpleMonteCarlo
from tqpipe.baselines.vegas import AdaptedVegas, Vegas

__all__ = ["AdaptedVegas", "BayesianMonteCarlo", "ImportanceSampling", "SimpleMonteCarlo", "Vegas"]
