"""From the bytes of a user's file to its text."""

import re

from .._backend.optional import require

_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # another code page garbles only words


def decoded(raw: bytes, extra: str) -> str:
    """With plain line ends. The library for it is a part of this ``extra``."""
    text = require("bs4", extra).UnicodeDammit(raw, user_encodings=_ENCODINGS).unicode_markup
    return re.sub(r"\r+\n?", "\n", text)
