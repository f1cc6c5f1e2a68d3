"""Protection against CSV injection: text that a spreadsheet would run as a formula."""

import re

# A spreadsheet that splits at semicolons or tabs ignores the quotes of a comma-separated file, so a
# cell may begin after either character or after a line break. It may skip spaces, quotes and NULs,
# and may treat full-width signs as plain ones. Apostrophes are skipped too, so that text that
# already has one gets a second, and different texts stay different.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_SKIPPED, _SIGNS = "\\s\0\"'", r"=+\-@\uff1d\uff0b\uff0d\uff20"
# A very long run of skipped characters counts as a formula, which keeps the search linear in time.
_FORMULA = rf"[{_SKIPPED}]{{0,100}}+[{_SIGNS}{_SKIPPED}]"
_UNSAFE = re.compile(rf"{_CELL_START}(?={_FORMULA})|^(?='*[\t\r\0])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def escaped(text: str) -> str:
    """Return `text` with an apostrophe inserted wherever a spreadsheet formula could begin."""
    return text if _NEGATIVE_NUMBER.fullmatch(text) else _UNSAFE.sub("'", text)
