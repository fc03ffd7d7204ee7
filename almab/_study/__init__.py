"""The study, which joins the layers below it."""
