"""Which encoding a text file has."""

import codecs
import re
from collections.abc import Collection

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has no runs of accented letters, nor symbols within words; other code pages read so.
_NOT_WESTERN = re.compile(
    r"\ufffd|[À-ÿ]{3}|[¡¢¤¦¨][ã-ÿ]|[^\0-\x7f\s]{4}|[^\W\d][¡-¯³¶¸¹»-¿ˆ˜ƒ†‡][^\W\d]|[À-ÿ][¡-¬¯¶¸¼-¾]|[ˆ˜ƒ]"
    r"|[†‡‰‹¢¤¥¦¨¬¯¸][^\0-\x7f]|[^\0-\x7f][†‡‰‹¢¤¥¦¨¬¯¸@]"
)
# The bytes of each script's everyday characters. A sheet has too few words for statistics alone.
_EVERYDAY = {
    "gb18030": rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
    "cp932": rb"[\x81-\x83\x87-\x98].",
    "euc_jp": rb"[\xa1-\xa6\xb0-\xcf].",
    "cp949": rb"[\xa1-\xa3\xa5\xa7\xb0-\xc8][\xa1-\xfe]",
}
_ALPHABETS = {"cp1251": "Ѐ-ӿ", "koi8_r": "Ѐ-ӿ", "cp866": "Ѐ-ӿ", "cp1253": "Ά-ώ", "cp1250": "A-Za-zÀ-ž"}
_SIGNS = "°±µ№–—«»“”„’…·\u00a0"


def decoded(name: str, data: bytes, encoding: str | None, words: Collection[str] = ()) -> tuple[str, str]:
    """The text and its encoding. `words` that the file should hold can settle a doubt."""
    encoding = next((marked for mark, marked in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data.count(0) > len(data) / 8:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if encoding is None and b"\0" in data:
        raise ValueError(f"{name} is not a CSV or TSV file, nor a workbook.")
    encoding = encoding or _detected(name, data, words)
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise ValueError(f"encoding {encoding!r} is unknown.") from error
    except UnicodeError as error:
        raise ValueError(f"{name} is not {encoding} text: {error}.") from error
    if "\0" in text:
        raise ValueError(f"{name} is not a CSV or TSV file, nor a workbook.")
    return text, encoding


def _text(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _detected(name: str, data: bytes, words: Collection[str]) -> str:
    foreign = [word.casefold() for word in words if not word.isascii()]
    if data.isascii() or (not foreign and _text(data, "utf-8")):
        return "utf-8"
    texts = {page: text for page in ("utf-8", "cp1252", *_EVERYDAY, *_ALPHABETS) if (text := _text(data, page))}
    found = {page: sum(word in text.casefold() for word in foreign) for page, text in texts.items()}
    texts = {page: text for page, text in texts.items() if found[page] == max(found.values())}
    if "utf-8" in texts or (len(texts) == 1 and any(found.values())):
        return next(iter(texts))
    western = data.decode("cp1252", "replace")
    odd = _NOT_WESTERN.search(western)
    if "cp1252" in texts and not odd:
        return "cp1252"
    samples = {page: _foreign_words(text) for page, text in texts.items() if page != "cp1252"}
    likely = _likeliest({page: sample for page, sample in samples.items() if _is_plausible(sample, page)})
    if len(likely) == 1:
        return likely[0]
    lines = western[: odd.start() if odd else 0].split("\n")
    column = max(map(lines[-1].count, "\t;,")) + 1
    offers = [f'encoding="{page}" if it says {samples[page][:20]!r}' for page in likely[:3]]
    advice = ", or ".join(offers) or 'it, as in encoding="cp1251"'
    raise ValueError(
        f"{name}, row {len(lines)}, column {column}: the code page is unclear. "
        f"Save the file as UTF-8, or give {advice}."
    )


def _foreign_words(text: str) -> str:
    return " ".join(
        dict.fromkeys(w for w in re.findall(r"[A-Za-z\x80-\U0010ffff]+", text[:200_000]) if not w.isascii())
    )


def _is_plausible(sample: str, page: str) -> bool:
    if page == "euc_jp" and not re.search("[ぁ-ヶ]", sample):  # without kana, any Chinese would pass for it
        return False
    if page in _EVERYDAY:
        signs = [sign.encode(page, "replace") for sign in set(sample) if not sign.isascii()]
        return sum(bool(re.fullmatch(_EVERYDAY[page], sign, re.DOTALL)) for sign in signs) >= 0.8 * len(signs)
    words = [word for word in re.split(f"[ {_SIGNS}]", sample) if not word.isascii()]
    spelt = [
        w for w in words if re.fullmatch(f"[{_ALPHABETS[page]}]+", w) and (w[1:] == w[1:].lower() or w.isupper())
    ]
    letters = "".join(spelt)
    latin_enough = page != "cp1250" or 2 * sum(map(str.isascii, letters)) >= len(letters)
    return len(spelt) >= 0.9 * len(words) and 2 * sum(map(str.islower, letters)) > len(letters) and latin_enough


def _likeliest(samples: dict[str, str]) -> list[str]:
    """One code page, if its reading is clearly the most like a language; otherwise all."""
    from charset_normalizer import from_bytes

    # Korean's bytes are also Chinese ones, but Chinese seldom keeps to them for long.
    korean = samples.get("cp949", "")
    if len(set(re.findall("[가-힣]", korean))) >= 8 and not re.search("[一-龥ㄱ-ㆎ]", korean):
        return ["cp949"]
    scores = {}
    for page, sample in samples.items():
        match = from_bytes(f"{sample} ".encode(page) * 8, cp_isolation=[page], threshold=1).best()
        scores[page] = match.coherence - match.chaos if match else -1
    ranked = sorted(scores, key=lambda page: -scores[page])
    return ranked[:1] if len(ranked) > 1 and scores[ranked[0]] > scores[ranked[1]] + 0.25 else ranked
