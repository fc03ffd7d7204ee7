"""What a study shows: plots, the reasons for its suggestions, and advice on workers.

Everything here uses only the public methods of `Study`, so a user could have written it.
"""
