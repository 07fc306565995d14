"""From files and command-line options to channels that hold their samples."""
