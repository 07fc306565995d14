"""Makes other people's text safe to show in a terminal, a log or a mail's header."""


def printable(text: str) -> str:
    """The text on one line, with each control character written as its escape, such as \\x1b."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
