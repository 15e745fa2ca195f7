"""The loss of CellMix without each of its parts. In this folder: tsgs run cellmix_ablation.yaml"""

from unittest import mock

import numpy as np

import tsgs
from tsgs.fitting.cellmix import chain, clusters, search
from tsgs.kernels.cellmix.bad_values import grid_of


def without(X, random_state, part="nothing"):
    """Return the covariance from CellMix with one part, or one start, taken out."""
    model = tsgs.CellMix(random_state=random_state)
    owner, name, stand_in = {
        "nothing": (model, "shrink", True),
        "shrinkage": (model, "shrink", False),
        "flag_penalty": (chain, "flag_penalties", lambda n, unexplained: 0 * unexplained),
        "learnt_values": (
            chain,
            "grid_of",
            lambda x, f: grid_of(x, f)._replace(slopes=0 * np.nan_to_num(x)),
        ),
        "axes": (clusters, "_MOST_AXES", 0),
        "merging": (clusters.Cluster, "stands_out", True),
    }.get(part, (search, part, lambda *args, **kwargs: []))
    with mock.patch.object(owner, name, stand_in):
        return model.fit(X).covariance_
