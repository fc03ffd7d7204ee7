"""The page that needs no code: a workbook that is edited in the browser, and saved at every keystroke.

`static/` is what runs in the browser. It sends requests through `widget` to `actions`, which keeps each study as
a `history` of steps. `importing` makes one workbook of whatever is uploaded, `workbook` reads and edits it, and
`tables` and `advice` turn it into what the page shows. `column_roles` changes the setup when a column gets
another role.
"""
