"""Choose the positive class of a binary target from the names of the classes."""

import re
import unicodedata

_WORD = re.compile(r"[^\W\d_]+|\d+|\+|-$")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
#: Names without accents. The tiers rank two classes that both have such a name, as "benign" and "normal" do.
_CONTROL_WORDS = re.compile(
    r"(healthy|normal)?([ck]ontrol+[aeiosy]?|kontrollen|ctrls?)|[ck]ontrolgruppe|kontrollgruppe|cn?tr?l|ctr|hc"
    r"|(health|normal)[aeiy]?s?|temoins?|saine?s?|gesund(e[nr]?)?|san[oai]s?|saudavel|sadio|gezond|frisk|terve"
    r"|zdrow[aey]|zdrav[aiy]|saglikli|placebo|vehicle|mock|sham|wt|wildtype|wild|typical"
    r"|контроль|норма|здоров\w*|\w*(对照|對照|対照|正常|健康|健常)\w*"
)
_NEGATION_WORDS = re.compile(
    r"no[nt]?|none|never|without|free|absent|absence|false|neg|negati(ve?|f|v[aeo]|e[fv]e?)|minus|-|nay"
    r"|nein|nicht|kein(e[nr]?)?|ohne|falsch|pas|sans|faux|sin|sem|senza|nao|fals[oa]|ausente|assente|nee|niet"
    r"|geen|zonder|nej|nei|ikke|inte|ei|nie|ne|bez|hay\u0131r|не|нет|без|отрицательн\w*|否|阴性|陰性|なし"
    r"|non\w+|[非无無未不]\w*|not?(tumou?r|cancer|disease|event|relapse)"
)
_WEAK_CONTROL_WORDS = re.compile(
    r"[cnh]|con?|cont|ct|cn|nc|nl|nor|norm|nml|h[dsv]|cu|td|nt|nat|nd|nr|ngt|veh|dmso|pbs|benign[aeo]?|benin"
    r"|gutartig|良性|baseline|low|naive|parental|ref(erence)?|adjacent|un\w+ed|alive|living"
)
_NEGATION_PREFIX = re.compile(r"no[nt]?|n|[ui]n|im|a[bn]?|nicht|kein|nie|niet|on|не|[非无無未不]")


def infer_positive_class(first: str, second: str) -> str:
    """Return the class that is neither a control nor a negation, or ``second`` if the names do not tell."""
    words, other_words = _split_words(first), _split_words(second)
    for label, other_label, negated, base in (
        (first, second, words, other_words),
        (second, first, other_words, words),
    ):
        if _is_negation(negated, base):
            # The negation of a control or of a negation, such as "unhealthy", is the case.
            return label if _score_control(base) > 1 else other_label
    distinct_words = [word for word in words if word not in other_words]
    other_distinct_words = [word for word in other_words if word not in words]
    if {*distinct_words, *other_distinct_words} in ({"h", "l"}, {"c", "n"}):
        # High against low, and cancer against normal.
        return min(first, second, key=str.casefold)
    return first if _score_control(distinct_words) < _score_control(other_distinct_words) else second


def _split_words(label: str) -> list[str]:
    text = _CAMEL_CASE_BOUNDARY.sub(" ", label).replace("\N{MINUS SIGN}", "-").replace("w/o", "without")
    characters = unicodedata.normalize("NFKD", text.casefold())
    return _WORD.findall(
        "".join(character for character in characters if not unicodedata.combining(character))
    )


def _is_negation(words: list[str], base_words: list[str]) -> bool:
    """Return whether ``words`` are ``base_words`` with a negation, as "notgout" and "tumor-free" are."""
    prefix, base, suffix = "".join(words).rpartition("".join(base_words) or " ")
    return bool(base) and bool(
        _NEGATION_WORDS.fullmatch(prefix + suffix) or (not suffix and _NEGATION_PREFIX.fullmatch(prefix))
    )


def _score_control(words: list[str]) -> int:
    """Return 3 for a control, 2 for a negation, 1 for a weaker sign of either, and otherwise 0."""
    tiers = enumerate((_WEAK_CONTROL_WORDS, _NEGATION_WORDS, _CONTROL_WORDS), 1)
    scores = {score for score, pattern in tiers if any(map(pattern.fullmatch, words))}
    is_negated_control = 3 in scores and words[0] in ("not", "non")
    return 0 if is_negated_control else max(scores, default=0)
