"""What may be tried, and what is wanted of the results.

Read `factors`, then `space`, which encodes settings as arrays, and then `domain`, which says
which settings may be tried and samples them. The other modules serve those three:

responses                                      goals, limits and censored results
options, descriptors                           the options of a Choice, and their features
definition, candidates                         checks of what a user gives, and of a table of candidates
sameness                                       whether two settings are the same
expressions, rules, rule_types, rule_probing   the language of `forbidden` and `when`
linear_system, constraints, feasible_region    linear constraints
faces, random_walk                             allowed settings that random draws miss
changes, widening, serialization               a change of space, and a space in a study's file
"""
