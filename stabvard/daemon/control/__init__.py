"""The operator's commands: what can be asked, how it is done, and the socket that carries it."""
