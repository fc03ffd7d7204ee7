"""Numbers that only keep arithmetic finite. They are far too small to affect a choice."""

TINY = 1e-300  # the least chance, or the least size of a result, whose logarithm is taken
LEAST_VARIANCE = 1e-16  # on the modelled scale, so that a standard deviation can divide
ROUNDING = 1e-12  # stands for a variance of 0, or for the share of one that is lost to rounding
NUGGET = 1e-8  # added to a covariance's diagonal, so that repeated settings can be solved for
