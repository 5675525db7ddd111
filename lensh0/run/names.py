"""A user's name for something, as safe spreadsheet text and as a file name."""

import re

from helpers.files import digest

_MAX_STEM = 60
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{text}" if risky else text


def file_stem(name: str) -> str:
    """A portable file name, without a suffix, that no other name shares.

    A plain lower-case name is kept. Any other gains a hash after "--", because disks that ignore
    letter case would take "A" and "a" for one file.
    """
    stem = re.sub(r"[^A-Za-z0-9+_-]+", "_", name)[:_MAX_STEM].strip("_+-")
    if stem and stem == name == name.lower() and "--" not in name and not _DEVICES.fullmatch(name):
        return name
    suffix = digest(name.encode(errors="surrogatepass"))[:12]
    return f"{stem or 'lens'}--{suffix}"
