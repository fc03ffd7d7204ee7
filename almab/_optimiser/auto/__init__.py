"""`method="auto"`, our default. Start at `policy`, which decides what kind of run comes next.

first_design     the runs before results can guide: an exchange algorithm on the cost in `design_criterion`
fitting          when to refit each response's Gaussian process, and what is stored of a fit
model_selection  the choice of kernel, warp and outliers, by the marginal likelihood
outliers         which readings to doubt, and the run that checks one
arms             the bandit that shares the runs among the ways of choosing one
trust_region     a region around the best run, with a local model; `locality` joins it to a study
gaps             the runs that fill the space while the results give no lead
first_repeat     the repeat that tells noisy results from exact ones
earlier          the forecasts of earlier campaigns
acquisition      log expected (hypervolume) improvement, and the knowledge gradient
hypervolume      the box decomposition behind expected hypervolume improvement
search           the optimiser of a score over the allowed settings
success          the chance that a run works and passes its checks
mapping          runs that lower the integrated posterior variance, for the goal "map"
plates           the values that a whole batch shares
recommendation   the setting to use, once the results are in

docs/method.md gives the published source of each part, and says which are our own heuristics.
"""
