"""What may be tried, and what is wanted of the results.

Read `factors`, then `space`, which encodes settings as arrays, and then `domain`, which says
which settings may be tried and samples them. The other modules serve those three.
"""
