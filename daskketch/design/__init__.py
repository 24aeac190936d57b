"""From a formula and a piece of rows to numeric and coded columns."""
