"""Experiments without code: spreadsheets in and out (`sheets`), and the `page` that edits them in a browser."""
