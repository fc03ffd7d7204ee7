"""The sizes that bound `auto`'s cost. Each serves every step whose cost grows in the same way."""

# The cost is cubic in readings. A fit pays it many times over, and a posterior once.
MOST_FITTED = 160
MOST_SOLVED = 512
INDUCING_POINTS = 384  # of a sparse GP; with the newest readings, which stay exact, it is still under MOST_SOLVED
MOST_STEPS = 60  # of a search for hyperparameters, which usually ends after about five

# The cost is the product of these: the earlier runs that count, and the settings that stand for the domain.
LATEST_RUNS = 1000
DOMAIN_SAMPLE = 2048

# The candidates that one step weighs in full, and those of a search that is made seldom.
CANDIDATES = 256
WIDE_POOL = 512
