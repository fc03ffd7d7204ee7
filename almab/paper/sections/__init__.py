"""One module per notebook: its runs, tables, figures and measurements of the paper's claims."""
