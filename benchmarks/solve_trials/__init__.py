"""How often ``rsto.solve`` solves ill-scaled problems, and whether it ever claims to wrongly.

Each seed draws one problem, whose answer comes from another library. Columns span up to six
decades. Some problems have offsets, or float32 in them.
"""

import warnings
from typing import NamedTuple

import numpy as np

import rsto_torch as rsto
from benchmarks.solve_trials import algebra, fits

#: The relative error up to which an answer is right: ten times the default tolerance.
RIGHT = 1e-5

ALGEBRA = {
    "PCA": algebra.pca,
    "regression": algebra.regression,
    "completion": algebra.completion,
    "SPD mean": algebra.centroid,
}
FITS = {
    "logistic": fits.logistic,
    "softmax": fits.softmax,
    "robust": fits.robust,
    "curve": fits.curve,
    "mixture": fits.mixture,
    "tanh network": fits.network,
    "ICA": fits.ica,
}
KINDS = ALGEBRA | FITS


class Outcome(NamedTuple):
    """What ``solve`` said, and how far it was from the truth."""

    result: rsto.solving.Result
    error: float
    warned: bool


def attempt(kind: str, seed: int) -> Outcome:
    """Draw a problem, and solve it with the defaults."""
    with warnings.catch_warnings(record=True) as caught:
        trial = KINDS[kind](np.random.default_rng(seed))
        caught.clear()
        warnings.simplefilter("always")
        result = rsto.solve(trial.problem, trial.data, progress=False)
    warned = any("has not converged" in str(warning.message) for warning in caught)
    return Outcome(result, float(trial.error()), warned)
