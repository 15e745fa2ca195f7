# The field's names for our blocks.
correlation: {alyz: random, ALYZ: random, A09: a09}
metric: {kl: lrt, KL: lrt}
