"""An .xlsx file, read and edited in its own XML, so that all which we do not touch stays as it was."""
