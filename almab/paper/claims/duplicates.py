"""Count the evaluations that are sent while the same point is pending, which Kriging Believer is to prevent."""

import pandas as pd


def count_duplicates(runs: pd.DataFrame) -> pd.DataFrame:
    """Count them in asynchronous runs from `Notebook.replicate`. The result is laid out like that of `final`.

    With K workers, the n-th evaluation is sent as soon as n - K have ended.
    """
    sent = runs.query("time > 0").sort_values("sent")
    same_point = [sent["method"], sent["replicate"], sent["candidate"]]
    # The column `evaluation` numbers them in the order in which they end.
    last_end_so_far = sent["evaluation"].groupby(same_point).cummax()
    last_end_of_earlier_ones = last_end_so_far.groupby(same_point).shift()
    is_duplicate = last_end_of_earlier_ones > sent["sent"] - sent["workers"]
    return is_duplicate.groupby([sent["method"], sent["replicate"]]).sum().unstack("method")
