"""From a file of any format to a `book` of worksheets, and the meaning of their `cells`."""
