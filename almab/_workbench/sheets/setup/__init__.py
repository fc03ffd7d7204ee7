"""The `design` of a study: read from sheets of factors, responses and rules, or proposed from the results."""
