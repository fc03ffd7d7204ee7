"""The methods that are compared.

`engine` runs Algorithm 1 and its baselines for many replicates at once. `stepwise` runs other optimisers, and a
real `Study`, one replicate at a time.
"""
