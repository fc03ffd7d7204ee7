"""The `table` within a worksheet: its `layout`, `units` and `formulas`, and a report of how it was read."""
