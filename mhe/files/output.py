"""Names as they go into a CSV."""


def as_text(name: object) -> str:
    """A name that a spreadsheet will not run as a formula."""
    text = str(name)
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if looks_like_formula else text
