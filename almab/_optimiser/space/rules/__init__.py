"""Rules on settings.

expressions, rule_types, conditions           the language of `forbidden` and `when`
linear_system, constraints, feasible_region   linear constraints
"""
