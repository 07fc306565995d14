"""The connections to instruments, brokers and files. Each hands bytes on, and parses none."""
