"""The running process: it joins sources, channels, the store and the server."""
