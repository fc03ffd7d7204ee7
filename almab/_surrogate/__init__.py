"""The Gaussian process: kernels, the posterior, and fitting by GPy or by our own likelihood."""
