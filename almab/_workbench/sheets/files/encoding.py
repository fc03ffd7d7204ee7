"""Which encoding a text file has.

A sheet has too few words for statistics alone. So code pages are first ruled out by what their scripts never
do, statistics choose among the rest only when they are clear, and otherwise the user is asked.
"""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress

_BYTE_ORDER_MARKS = {  # UTF-32 is first, since its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = re.compile(rb"\x00+(?=[,;\t|\"\r\n]|$)")  # zeros at the end of a cell, which fixed-width exports leave
_CONTROL_BYTE = re.compile(rb"[\x00-\x08]")
_WESTERN = "cp1252"
# What other code pages look like when they are read as Western text.
_NOT_WESTERN = re.compile(
    r"""
      \ufffd                                # a byte that has no character
    | [À-ÿ]{3} | [^\0-\x7f\s]{4}            # a run of accented letters or symbols
    | [^\W\d][¡-¯³¶¸¹»-¿ˆ˜ƒ†‡][^\W\d]       # a symbol within a word
    | [¡¢¤¦¨][ã-ÿ] | [À-ÿ][¡-¬¯¶¸¼-¾]       # a symbol next to an accented letter
    | [ˆ˜ƒ]                                 # rare symbols, alone or in pairs
    | [†‡‰‹¢¤¥¦¨¬¯¸][^\0-\x7f] | [^\0-\x7f][†‡‰‹¢¤¥¦¨¬¯¸@]
    """,
    re.VERBOSE,
)
# For Chinese, Japanese and Korean code pages: the two bytes of the characters in everyday use.
_EVERYDAY_BYTES = {
    "gb18030": rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
    "cp932": rb"[\x81-\x83\x87-\x98].",
    "euc_jp": rb"[\xa1-\xa6\xb0-\xcf].",
    "cp949": rb"[\xa1-\xa3\xa5\xa7\xb0-\xc8][\xa1-\xfe]",
}
# For Cyrillic, Greek and Central European code pages: their letters.
_ALPHABETS = {"cp1251": "Ѐ-ӿ", "koi8_r": "Ѐ-ӿ", "cp866": "Ѐ-ӿ", "cp1253": "Ά-ώ", "cp1250": "A-Za-zÀ-ž"}
_PUNCTUATION = "°±µ№–—«»“”„’…·\u00a0"

_UTF16_ZERO_SHARE = 1 / 8  # digits and delimiters each have a zero byte in UTF-16, and other text has few
_EVERYDAY_SHARE = 0.8  # of the characters; names and technical terms may use rarer ones
_WELL_SPELT_SHARE = 0.9  # of the words; units and formulas may mix alphabets
_CLEARLY_KOREAN = 8  # different syllables. Korean's bytes are also Chinese ones, but Chinese seldom keeps to them
_CLEAR_LEAD = 0.25  # in charset_normalizer's score, which runs from -1 to 1
_SAMPLE_LENGTH = 200_000  # characters, so that a large file is judged quickly
_SAMPLE_REPEATS = 8  # charset_normalizer does not judge the language of a very short text


def decoded(name: str, data: bytes, encoding: str | None, words: Collection[str]) -> tuple[str, str]:
    """Return the text and its encoding. `words` that the file should hold can settle a doubt."""
    not_text = f"{name} is not a CSV or TSV file, nor a workbook."
    for mark, marked in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            encoding = marked
            break
    if encoding is None and data.count(0) > _UTF16_ZERO_SHARE * len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    elif encoding is None and b"\0" in data:
        data = _PADDING.sub(b"", data)
        if _CONTROL_BYTE.search(data):
            raise ValueError(not_text)
    encoding = encoding or _detect(name, data, words)
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise ValueError(f"encoding {encoding!r} is unknown.") from error
    except UnicodeError as error:
        raise ValueError(f"{name} is not {encoding} text: {error}.") from error
    if "\0" in text:
        raise ValueError(not_text)
    return text, encoding


def _decodings(data: bytes, pages: Collection[str]) -> dict[str, str]:
    """Return the text under each of the code pages in which the bytes are valid."""
    texts = {}
    for page in pages:
        with suppress(UnicodeError):
            texts[page] = data.decode(page)
    return texts


def _detect(name: str, data: bytes, words: Collection[str]) -> str:
    telling_words = [word.casefold() for word in words if not word.isascii()]
    if data.isascii() or (not telling_words and _decodings(data, ["utf-8"])):
        return "utf-8"

    texts = _decodings(data, ["utf-8", _WESTERN, *_EVERYDAY_BYTES, *_ALPHABETS])
    hits = {page: sum(word in text.casefold() for word in telling_words) for page, text in texts.items()}
    most_hits = max(hits.values())
    texts = {page: text for page, text in texts.items() if hits[page] == most_hits}
    if "utf-8" in texts or (len(texts) == 1 and most_hits > 0):
        return next(iter(texts))

    as_western = data.decode(_WESTERN, "replace")
    oddity = _NOT_WESTERN.search(as_western)
    if _WESTERN in texts and not oddity:
        return _WESTERN

    samples = {page: _non_ascii_words(text) for page, text in texts.items() if page != _WESTERN}
    likely = _likeliest({page: sample for page, sample in samples.items() if _is_plausible(sample, page)})
    if len(likely) == 1:
        return likely[0]
    text_before = as_western[: oddity.start()] if oddity else ""
    raise _unclear(name, text_before, {page: samples[page] for page in likely[:3]})


def _unclear(name: str, text_before: str, samples: dict[str, str]) -> ValueError:
    """Ask for the encoding, and show how the file reads under each likely one."""
    lines = text_before.split("\n")
    column = max(lines[-1].count(delimiter) for delimiter in "\t;,") + 1
    offers = [f"the encoding {page} if it says {sample[:20]!r}" for page, sample in samples.items()]
    advice = ", or ".join(offers) or "its encoding, such as cp1251"
    return ValueError(
        f"{name}, row {len(lines)}, column {column}: the code page is unclear. "
        f"Save the file as UTF-8, or give {advice}."
    )


def _non_ascii_words(text: str) -> str:
    words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text[:_SAMPLE_LENGTH])
    return " ".join(dict.fromkeys(word for word in words if not word.isascii()))


def _is_plausible(sample: str, page: str) -> bool:
    if page in _ALPHABETS:
        return _is_spelt_in_alphabet(sample, page)
    if page == "euc_jp" and not re.search("[ぁ-ヶ]", sample):  # without kana, any Chinese would pass for it
        return False
    characters = [each.encode(page, "replace") for each in set(sample) if not each.isascii()]
    everyday = [each for each in characters if re.fullmatch(_EVERYDAY_BYTES[page], each, re.DOTALL)]
    return len(everyday) >= _EVERYDAY_SHARE * len(characters)


def _is_spelt_in_alphabet(sample: str, page: str) -> bool:
    """Tell whether the words keep to the page's alphabet, and have their capitals where a language would."""

    def is_well_spelt(word: str) -> bool:
        has_usual_case = word[1:] == word[1:].lower() or word.isupper()
        return has_usual_case and bool(re.fullmatch(f"[{_ALPHABETS[page]}]+", word))

    words = [word for word in re.split(f"[ {_PUNCTUATION}]", sample) if not word.isascii()]
    well_spelt = [word for word in words if is_well_spelt(word)]
    letters = "".join(well_spelt)
    if page == "cp1250" and sum(map(str.isascii, letters)) < len(letters) / 2:
        return False  # even Czech has more plain letters than accented ones
    is_mostly_lower_case = sum(map(str.islower, letters)) > len(letters) / 2
    return is_mostly_lower_case and len(well_spelt) >= _WELL_SPELT_SHARE * len(words)


def _likeliest(samples: dict[str, str]) -> list[str]:
    """Return one code page if its text is clearly the most like a language, and otherwise all, the best first."""
    from charset_normalizer import from_bytes  # slow to import, and seldom needed

    korean = samples.get("cp949", "")
    syllables = set(re.findall("[가-힣]", korean))
    if len(syllables) >= _CLEARLY_KOREAN and not re.search("[一-龥ㄱ-ㆎ]", korean):
        return ["cp949"]
    scores = {}
    for page, sample in samples.items():
        repeated = f"{sample} ".encode(page) * _SAMPLE_REPEATS
        match = from_bytes(repeated, cp_isolation=[page], threshold=1).best()
        scores[page] = match.coherence - match.chaos if match else -1
    ranked = sorted(scores, key=lambda page: -scores[page])
    if len(ranked) > 1 and scores[ranked[0]] > scores[ranked[1]] + _CLEAR_LEAD:
        return ranked[:1]
    return ranked
