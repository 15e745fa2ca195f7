"""The loss of CellMix without each of its parts. In this folder: tsgs run cellmix_ablation.yaml"""

from unittest import mock

import numpy as np

import tsgs
from tsgs.estimators import cellmix
from tsgs.fitting.cellmix import chain as chains
from tsgs.fitting.cellmix import starts as chain_starts
from tsgs.kernels.cellmix.bad_values import grid_of


def without(X, random_state, part="nothing"):
    """Return the covariance from CellMix with one part, or one start, taken out."""
    model = tsgs.CellMix(random_state=random_state)
    starts = [start for start in chain_starts.STARTS if start.__name__ != part]
    owner, name, stand_in = {
        "pooled": (cellmix, "pooled", lambda chains, rng: []),
        "penalty": (chains, "flag_penalty", lambda n, p: 0.0),
        "shrinkage": (model, "shrink", False),
        "learnt_values": (
            chains,
            "grid_of",
            lambda x, f: grid_of(x, f)._replace(slopes=0 * np.nan_to_num(x)),
        ),
    }.get(part, (model, "_starts", starts))
    with mock.patch.object(owner, name, stand_in):
        return model.fit(X).covariance_
