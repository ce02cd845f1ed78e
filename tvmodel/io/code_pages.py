"""Text that is not UTF-8: whether Windows-1252 makes sense of it, and if not, what might."""

from __future__ import annotations

import re
import unicodedata

from tvmodel.errors import TVModelError
from tvmodel.io.sources import Source

_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
_MOST_WORDS = 2_000
_ODD = 0.1
"""Windows-1252 is plausible if no more than this share of the words with accents look wrong."""
_OTHERS = ("cp1250", "mac_roman", "cp850", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256")
_MULTIBYTE = ("cp932", "gb18030", "cp949")


class NotDecodedError(TVModelError):
    """A row has bytes that the encoding has no letter for."""


def is_western(source: Source) -> bool:
    """Whether the words with high bytes read as those of a Western language, and none as UTF-8."""
    words = _words(source)
    texts = [_decoded(word, "cp1252") for word in words]
    if None in texts or any(_decoded(word, "utf-8") for word in words):
        return False
    odd = sum(
        bool(re.search(r"[^ -~]{4}|^[^ -~]{3}$", t) or _has_stray_symbol(t)) for t in texts if t
    )
    return odd <= _ODD * len(words)


def likely_encodings(source: Source) -> str:
    """A sentence that names the code pages under which the words are letters, with a sample."""
    words, found = _words(source), []
    for encoding in ("cp1252", *_OTHERS, *_MULTIBYTE):
        texts = [_decoded(word, encoding) for word in words]
        if words and all(texts):
            sample = max(filter(None, texts), key=len)
            found.append((sum(_is_odd(text) for text in texts if text), encoding, sample))
    found.sort(key=lambda own: own[0])
    shown = [f"encoding={name!r} (which gives {sample[:20]!r})" for _, name, sample in found[:4]]
    choices = ", or ".join(shown) or "encoding='latin-1'"
    return f"Name the file's code page, such as {choices}."


def _words(source: Source) -> list[bytes]:
    found: dict[bytes, None] = {}
    with source.open() as stream:
        while len(found) < _MOST_WORDS and (
            block := stream.read(1 << 18) + stream.readline(1 << 16)
        ):
            found |= dict.fromkeys(() if block.isascii() else _WORD.findall(block))
    return list(found)[:_MOST_WORDS]


def _decoded(word: bytes, encoding: str) -> str | None:
    try:
        return word.decode(encoding)
    except UnicodeDecodeError:
        return None


def _has_stray_symbol(text: str) -> bool:
    """Such as the ³ of `Wroc³aw`, or the £ of `£ód¼`."""
    return bool(
        re.search(r"[^\W\d][¡-©«¬®¯±³¶¸¹»-¿×÷][^\W\d]|[£¥¯][a-zà-ÿ]{2}|\w[¼½¾¹Ÿ]|[‚ƒ†‡ˆ‰]\S", text)
    )


def _is_odd(text: str) -> int:
    """How far a word is from being letters of one script, in a usual case."""
    scripts = {unicodedata.name(c, "?").split()[0] for c in text} - {"CJK"}
    mixed = len(scripts - {"HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA"}) > 1
    cased = text[1:] in (text[1:].lower(), text[1:].upper())
    faults = mixed, "HALFWIDTH" in scripts, re.search(r"[À-ɏ]{4}", text), not text.isalpha()
    return sum(map(bool, faults)) + (not cased)
