"""What may be tried.

Read `factors`, then `space`, which encodes settings as arrays, and then `sampling.domain`, which says
which settings may be tried and samples them. The other modules serve those three:

definition, candidates   checks of what a user gives, and of a table of candidates
sameness                 whether two settings are the same
rules, rule_probing      `forbidden`, `when` and linear constraints
changes, serialization   a change of space, and a space in a study's file
"""
