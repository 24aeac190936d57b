"""The public functions and classes. They are thin: the work is done in the layers below."""
