"""What a codebook's words, and a column's name, say that a code or a column means."""

import re

from censussyn.spec.columns import as_number, label_of

_NOT_APPLICABLE = re.compile(
    r"(n\.?i\.?u|n/a|n\.?a\.?p|iap|(not|non)[ -]?applicable|inap(p|plicable)?|not in (the )?universe|out of universe"
    r"|does not apply|(legitimate|valid|logical) skip|not asked|no aplica(ble)?|n[aã]o se aplica|sans objet"
    r"|trifft nicht zu)\.?(\s*[(,:;-].*)?|not in universe\b.*",
    re.IGNORECASE,
)
_NONRESPONSE = re.compile(
    r"(\?|\.|nan|null|missing( data| value)?|not (reported|stated|ascertained|answered)|no (answer|response)"
    r"|non-?response|refus(ed|al)|unknown/missing|missing/unknown|skipped on web)\.?(\s*\(.*\))?",
    re.IGNORECASE,
)
_PERHAPS_NONRESPONSE = re.compile(
    r"(--?|n\.?a\.?|n/a|none|unknown|not known|dk|do(n['\u2019]?t| not) know(/.*)?)\.?(\s*\(.*\))?", re.IGNORECASE
)
_NOTE = re.compile(r"(?<![\d.,-])(-?\d[\d,]*(?:\.\d+)?)\s*[=:]\s*")


def says_not_applicable(label: str) -> bool:
    return bool(_NOT_APPLICABLE.fullmatch(label))


def says_missing(label: str) -> bool:
    return bool(_NONRESPONSE.fullmatch(label))


def may_say_missing(label: str) -> bool:
    """Whether a label is a gap among numbers. Among labels it may be an answer, as "Don't know" often is."""
    return bool(_PERHAPS_NONRESPONSE.fullmatch(label))


def codes_in_notes(notes: str) -> dict[str, str]:
    """The meaning of each code that coding notes name, as in "9999999 = N.I.U."."""
    parts = _NOTE.split(notes)[1:]
    return {
        label_of(float(code.replace(",", ""))): re.split(r"\n|\. ", meaning)[0].strip(" ;,")
        for code, meaning in zip(parts[::2], parts[1::2], strict=True)
    }


def spells_its_code(code: str, label: str) -> bool:
    """Whether a label is its code's number, as "2 persons" or "90+" is. The band "1 to 4" is not."""
    match, number = re.fullmatch(r"(\d+)(\+?)(\s+\D*|\D*\(.*\))?", label), as_number(code)
    if match is None or number is None:
        return False
    return number >= int(match[1]) if match[2] else number == int(match[1])


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))).lower()


def names_age(name: str, description: str) -> bool:
    """Whether a column is a person's present age. The age at marriage is not."""
    age = r"(age|agep|ageyrs?|ridageyr|edad|idade|âge|alter)( (in )?(completed )?(years|yrs)| (at )?last birthday)?"
    return bool(
        re.fullmatch(rf"(\w |person |resp )?{age}", _words(name))
        or re.fullmatch(rf"(respondent s |person s )?{age}( of (the )?(respondent|person))?", _words(description))
    )


def names_amount(name: str, description: str) -> bool:
    pattern = r"\b(age|agep|wag[ep]s?|income|pincp|hincp|pay|salary|rent|amount|hours|weeks|number of|weight)\b|wgt"
    return bool(re.search(pattern, _words(f"{name} {description}")))


def names_code(name: str, description: str) -> bool:
    """Whether a column's numbers are likely to stand for places or kinds."""
    pattern = (
        r"\b(code|occ|occp|occupation|indp?|industry|isco|isic|naics|province|state|district|county|tract|village"
        r"|municipality|commune|puma|zip|postcode|fips|enumeration area|birthplace|place of birth)\b"
    )
    return bool(re.search(pattern, _words(f"{name} {description}"))) and not names_amount(name, description)
