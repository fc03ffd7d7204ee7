"""How the next setting is chosen: a policy maps the trials so far to a suggestion.

A study asks a `base.Policy`, which sees it as a `history.History`, and begins with a `space_filling` design.
`paper` takes the core's step. The default policy is in the folder `auto`, beside this one.
"""
