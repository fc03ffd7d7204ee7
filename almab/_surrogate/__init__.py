"""The Gaussian-process surrogate.

The paper's surrogate is three files: `kernels`, `posterior` and `gpy`, which fits the hyperparameters.

A live study wraps that in a `model.Model`, which works in the user's units (`scaling`, `warps`), takes error
bars, replicates and censored results (`readings`, `censoring`), and becomes a sparse GP when the study is long
(`sparse`). `success` makes a classifier of it. `options` holds what the user fixes. `method="auto"` fits with
`marginal_likelihood` and `hyperprior` in place of GPy.
"""
