"""Names from users, made safe to write in pages, figures and tables."""


def printable(text: str) -> str:
    """Control characters, and the bytes of a name that is not UTF-8, become visible escapes."""

    def escaped(character: str) -> str:
        if "\udc80" <= character <= "\udcff":
            return f"\\x{ord(character) - 0xDC00:02x}"
        return ascii(character)[1:-1]

    return "".join(each if each.isprintable() else escaped(each) for each in text)


def shortened(text: str, most: int) -> str:
    text = printable(text)
    if len(text) <= most:
        return text
    # Names often differ only at their ends.
    return f"{text[: most - 5]}\N{HORIZONTAL ELLIPSIS}{text[-4:]}"


def decimal(value: float | None, places: int = 4) -> str:
    """A number to that many decimal places, without trailing zeros."""
    if value is None:
        return "-"
    return f"{round(value, places) + 0.0:.{places}f}".rstrip("0").rstrip(".")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
