"""LIML, the strength of instruments, and tests of an instrumental-variables model."""
