"""The Gaussian process of a study, built on the core's posterior.

A `model.Model` works in the user's units (`scaling`, `warps`), takes error bars, replicates and censored results
(`readings`, `censoring`), and becomes a sparse GP when the study is long (`sparse`). `success` makes a classifier
of it. `method="auto"` fits it with `marginal_likelihood` and `hyperprior` in place of GPy.
"""
