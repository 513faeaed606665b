"""The HTML report of a run or a validation, with its plots and tables."""
