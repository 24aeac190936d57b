"""From data and options to a sketch or a regression. This is the only code that runs passes."""
