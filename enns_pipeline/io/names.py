"""Normalize labels and IDs, and classify columns by their names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from fnmatch import translate
from itertools import takewhile

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff]")
_PUNCTUATION = re.compile(r"(?:[^\w\n]|_)+")
_R_PREFIX = re.compile(r"\nx(?=\d)")
#: Zero padding, outside of TCGA and TARGET barcodes, whose fields have fixed widths.
_ZERO_PADDING = re.compile(r"(tcga\..*|target\.\d\d\.[a-z].*)|(?<!\d)0+(?=\d)")
_QUALIFIER = re.compile(r"^[^\W\d]\w*(\.|::?|/)(?=[^\W\d])")
_ANY_DIGITS = re.compile(r"\d+([.,]\d+)?")
_DECIMAL_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")

_PERSON = "patient|subject|subj|donor|participant|individual|animal|mouse|person|volunteer|proband"
_ID_SUFFIX = r"id|identifi(er|cation)|name|no\.?|nr\.?|num(ber)?|code|bar[ _]?code|#"
_PERSON_NAME = re.compile(
    rf"(?i)_?({_PERSON})s?[ _.-]?({_ID_SUFFIX})?|.*[ _.-]({_PERSON})[ _.-]?({_ID_SUFFIX})|ptid|usubjid"
    rf"|(case|pat|pt|rat|sub)[ _.-]*({_ID_SUFFIX})"
)
_FAMILY_NAME = re.compile(
    rf"(?i)#?fid|(fam|family|pedigree|litter|household|twin[ _.-]?pair)[ _.-]?({_ID_SUFFIX})?"
)
_SAMPLE_NAME = re.compile(rf"(?i)_?(sample|specimen)s?[ _.-]?({_ID_SUFFIX})?|iid|eid")
_DATE_NAME = re.compile(
    r"(?i)(^|[^a-z])(date|datum|datetime|timestamp|dob|birth(day|date))($|[^a-z])|(?-i:[a-z]Date)$"
)
_ID_NAME = re.compile(
    rf"(?i:_?(sample|specimen|{_PERSON})s?[ _.-]?({_ID_SUFFIX})?|ptid|usubjid"
    rf"|(case|pat|pt|rat|sub|study|record|lab|serial|.*[ _.-]({_PERSON}|sample))[ _.-]*({_ID_SUFFIX})"
    r"|(.*[ _.-])?(id|bar[ _]?code|accession)|identifier|name|index|row[ _.]?names?|iid|fid|eid|mrn"
    r"|unnamed: 0|__index_level_0__|)|[A-Za-z]*[a-z]I[Dd]"
)
#: Endings of names such as PID and HOSTNO, which denote IDs only if the values agree.
_ID_SUFFIX_NAME = re.compile(r"(?i).*(id([ _.]?num(ber)?)?|no|nr|key)\.?|seqn")
_NON_ID_WORD = re.compile(
    r"(?i).*(acid|lipid|oid|fluid|covid|[vs][ao]lid|quid|paid|rapid|brid|amino)|[bm]id|(f?e)?no"
)
_ANNOTATION_NAME = re.compile(
    r"(?i)((gene|feature|transcript|probe|protein|exon|effective|row|hgnc)[ _.-]?)?"
    r"(length|chr|chrom|chromosome|seqnames?|start|end|stop|pos|position|strand|width|symbol|description"
    r"|biotype|gc|gc[ _.]content|entrez([ _.]?gene)?([ _.]?id)?|m/?z|rt|retention[ _.]time|gweight)"
    r"|mass|(rt|retention[ _.]time)[ _.]?[(\[]?(min|s|sec)[)\]]?"
    r"|(gene|feature|transcript|probe|protein|row)[ _.-]?(id|name|type)s?|(start|end)[ _.]position"
)
#: Names of sample handling metadata, in the form that ``normalize_name`` returns.
_LAB_METADATA_NAME = re.compile(
    r"((sample|injection|inj|extraction|input) ?(volume|vol|amount|weight)|volume extracted)( .*)?"
    r"|dilution( factor)?|freeze thaws?( cycles?)?"
    r"|(run|analysis|acquisition|measurement|injection|extraction) ?(day|date|time|order|index|sequence)"
    r"|((lc ?ms|ms|analytical|extraction|tech|technical) ?)?"
    r"(batch|plate|run|injection|well|well position|lane|box|rack|tube|vial|replicate|lc column)"
    r"( ?(id|no|nr|num|number|position))?|total events|(peak|library) rank"
)
_BATCH_NAME = re.compile(
    r"(?i)(^|[^a-z])(batch|plate|site|cent(er|re)|run|lane|slide|chip|flow.?cell|hospital|lab|cohort|study"
    r"|operator|instrument|platform)($|[^a-z])"
)
#: The end of the name of a technical factor, in the form that ``normalize_name`` returns.
_TECHNICAL_NAME = re.compile(
    r"(^| )(batch|plate|site|cent(er|re)|run|lane|slide|chip|array|flow ?cell|hospital|clinic|institution|lab"
    r"|laboratory|cohort|study|operator|technician|instrument|platform|machine|sequencer|scanner|manufacturer"
    r"|kit|lot|freezer|shipment|sentrix|plex|gel|(run|injection|acquisition|measurement|processing) ?order)"
    r" ?(id|no|nr|num|number|name|code|model|day|date|\d+)?$|^order$"
)
#: Sites in the body and dates in a patient's life are biological.
_CLINICAL_NAME = re.compile(
    r"tumou?r|primary|biopsy|anatomic|body|tissue(?! source)|lesion|metasta|infection|birth|\bdob\b|death"
    r"|diagnos|onset|surgery|follow|relapse|recurrence|contact|event"
)
_COVARIATE_NAME = re.compile(r"(?i)_?(age|sex|gender|bmi|weight|height)($|[ _.(\[].*)")
_ENDPOINT = (
    r"os|dss|dfs|dfi|pfs|pfi|rfs|dmfs|mfs|(bcr|efs|ttp)(?= )|(overall |(disease|progression|relapse"
    r"|recurrence|event|metastasis) (free|specific) )?surv(ival)?|death|dead|died|deceased|relapsed?"
    r"|recurrence|progression|event|(last )?follow ?up|fu"
)
_UNIT = "days?|weeks?|months?|mos|years?|yrs?"
_TIME_NAME = re.compile(
    rf"(({_ENDPOINT}) ?)?(time|duration)( in)?( ({_UNIT}))?|({_ENDPOINT})( in)? ?({_UNIT})( to)?|tte|lenfol"
    rf"|(time|t|{_UNIT}) ?(to |of |until )?({_ENDPOINT}|last contact|last known alive)( ({_UNIT}))?"
    r"|(last contact|last follow ?up) days to|(overall )?survival|(last )?follow ?up"
)
_STATUS_NAME = re.compile(
    rf"({_ENDPOINT}|vital|censor(ing)?) ?(status|event|ind(icator)?|flag|censor(ed)?|cens)|({_ENDPOINT})"
    r"|status|fustat|fstat|cens(or(ed|ing)?)?|cnsr|alive|living|(cause|date|year) of death|death (cause|date)"
    rf"|age at death|cens(or(ed|ing)?)?(\d| .+|{_ENDPOINT}|rec)"
)
#: Spreadsheet date serial numbers from 2000 to 2035.
DATE_SERIALS = range(36526, 49675)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec|mrz|mär|okt|dez"
_DATE = re.compile(
    rf"(?i)\d\d?[-/. ] ?({_MONTH})\.?([-/ ]\d{{2,4}})?|({_MONTH})[-/ ]\d\d"
    r"|(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)([ T]\d\d?:.*)?"
)


def clean_text(text: str) -> str:
    """Collapse whitespace, strip control codes and apply Unicode NFC normalization."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    return unicodedata.normalize("NFC", " ".join(_TERMINAL_CODES.sub("", text).split()))


def number_to_text(value: float) -> str:
    """Format 12.0 as ``12`` and NaN as empty, so that numeric labels and IDs agree across file formats."""
    if value != value:
        return ""
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


def normalize_label(text: str) -> str:
    """Return a comparison key that ignores letter case, extra whitespace and a trailing period."""
    key = unicodedata.normalize("NFKC", clean_text(text)).casefold()
    key = key.removesuffix(".") or key
    return number_to_text(float(key)) if _DECIMAL_NUMBER.fullmatch(key) and len(key) < 16 else key


def normalize_ids(ids: Iterable[str]) -> list[str]:
    """Return comparison keys that are invariant to ID mangling by R and spreadsheets.

    ``TCGA-04`` becomes ``tcga.04``; ``X7`` and ``007`` become ``7``, and ``S007`` becomes ``s7``.
    """
    # Process one joined string for speed: tens of thousands of feature names are tried as IDs too.
    text = _PUNCTUATION.sub(".", "\n".join(["", *ids, ""]).casefold())
    return _ZERO_PADDING.sub(r"\1", _R_PREFIX.sub(r"\n", text)).split("\n")[1:-1]


def mask_digits(text: str) -> str:
    """Replace each number by ``0``, so that ``S7`` and ``S12`` both become ``S0``."""
    return _ANY_DIGITS.sub("0", text.strip())


def map_to_common_spellings(texts: Iterable[str]) -> dict[str, str]:
    """Map each text to the most frequent spelling with the same ``normalize_label`` key."""
    counts = Counter(texts)
    spelling_by_key: dict[str, str] = {}
    for text, _ in counts.most_common():
        spelling_by_key.setdefault(normalize_label(text), text)
    return {text: spelling_by_key[normalize_label(text)] for text in counts}


def deduplicate_names(names: Sequence[str]) -> list[str]:
    """Suffix repeated names as R and pandas do: ``TP53``, ``TP53.1``, ``TP53.2``."""
    used_names = set(names)
    if len(used_names) == len(names):
        return list(names)
    repeat_counts: Counter[str] = Counter()
    unique_names = []
    for name in names:
        candidate = name
        while repeat_counts[name] and candidate in used_names:
            candidate = f"{name}.{repeat_counts[name]}"
            repeat_counts[name] += candidate in used_names
        repeat_counts[name] = repeat_counts[name] or 1
        used_names.add(candidate)
        unique_names.append(candidate)
    return unique_names


def get_common_affix_lengths(items: Sequence[Sequence[str]]) -> tuple[int, int]:
    """Return the lengths of the common prefix and the common suffix of strings or token lists."""

    def get_prefix_length(sequences: Sequence[Sequence[str]]) -> int:
        return sum(1 for _ in takewhile(lambda cells: len(set(cells)) == 1, zip(*sequences, strict=False)))

    return get_prefix_length(items), get_prefix_length([item[::-1] for item in items])


def find_glob_matches(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the names that equal or match ``pattern``.

    Matching is case-sensitive, with a case-insensitive retry if nothing matches.
    """
    pattern = clean_text(pattern)
    for flags in (re.NOFLAG, re.IGNORECASE):
        match = re.compile(f"{re.escape(pattern)}\\Z|{translate(pattern)}", flags).match
        if indices := [index for index, name in enumerate(names) if match(name)]:
            return indices
    return []


def strip_qualifiers(names: Sequence[str]) -> list[str]:
    """Convert ``Well.Ct`` to ``Ct`` if most ``names`` have a qualifier, as in a database export."""
    stripped_names = [_QUALIFIER.sub("", name) for name in names]
    stripped_count = sum(name != stripped for name, stripped in zip(names, stripped_names, strict=True))
    return stripped_names if 4 * stripped_count >= 3 * len(names) else list(names)


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def has_id_suffix(name: str) -> bool:
    return _ID_SUFFIX_NAME.fullmatch(name) is not None and _NON_ID_WORD.fullmatch(name) is None


def is_person_name(name: str) -> bool:
    return _PERSON_NAME.fullmatch(name) is not None


def is_sample_name(name: str) -> bool:
    """Return whether ``name`` denotes a column of sample IDs or subject IDs."""
    return _SAMPLE_NAME.fullmatch(name) is not None or is_person_name(name)


def is_family_name(name: str) -> bool:
    return _FAMILY_NAME.fullmatch(name) is not None


def is_date_name(name: str) -> bool:
    return _DATE_NAME.search(name) is not None


def is_annotation_name(name: str) -> bool:
    return _ANNOTATION_NAME.fullmatch(name) is not None


def is_lab_metadata_name(name: str) -> bool:
    """Return whether ``name`` denotes laboratory metadata, such as the run day or the injection volume."""
    return _LAB_METADATA_NAME.fullmatch(normalize_name(name)) is not None


def is_batch_name(name: str) -> bool:
    return _BATCH_NAME.search(name) is not None


def is_technical_name(name: str) -> bool:
    """Return whether ``name`` denotes how, where or when samples were processed."""
    normalized = normalize_name(name)
    is_match = _TECHNICAL_NAME.search(normalized) or _LAB_METADATA_NAME.fullmatch(normalized)
    return is_match is not None and not is_clinical_name(name)


def is_clinical_name(name: str) -> bool:
    return _CLINICAL_NAME.search(normalize_name(name)) is not None


def is_covariate_name(name: str) -> bool:
    return _COVARIATE_NAME.fullmatch(name) is not None


def is_time_name(name: str) -> bool:
    """Return whether ``name`` denotes a follow-up time."""
    return _TIME_NAME.fullmatch(normalize_name(name)) is not None


def is_status_name(name: str) -> bool:
    """Return whether ``name`` denotes the status at the end of follow-up."""
    return _STATUS_NAME.fullmatch(normalize_name(name)) is not None


def normalize_name(name: str) -> str:
    """Convert a column name to lowercase words: ``_OS.time`` and GEO's ``os time:ch1`` become ``os time``."""
    return _PUNCTUATION.sub(" ", name.casefold().removesuffix(":ch1")).strip()


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def is_footnote(text: str) -> bool:
    """Return whether the only cell of a row is a footnote rather than a name without values."""
    return text.startswith(("*", "†", "Note", "Abbrev")) or " = " in text or len(text.split()) > 5
