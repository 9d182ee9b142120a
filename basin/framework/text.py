"""Keeps users' text from acting as anything else where it is shown."""


def inert(text: str) -> str:
    """``text`` with its control characters spelt out, so that no terminal obeys them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
