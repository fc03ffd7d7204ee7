"""The page that needs no code: the spreadsheet round trip in ipywidgets."""
