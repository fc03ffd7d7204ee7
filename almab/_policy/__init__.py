"""How the next setting is chosen: a policy maps the trials so far to a suggestion.

The paper's rule is three files that work on plain arrays: `region_bandit` chooses a region, and `algorithm1`
the point in it that is best by an `acquisition` function.

A live study asks a `base.Policy`, which sees the study as a `history.History`, and begins with a `space_filling`
design. There are two policies: `paper` applies the paper's rule, and `auto` is our default.
"""
