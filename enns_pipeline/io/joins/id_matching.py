"""Match sample IDs inexactly: by TCGA barcode, or as substrings such as ``K01`` in ``bam/K01.bam``.

A TCGA barcode identifies a patient, then a sample, then its portions and plates. Parameters named ``keys``
hold IDs in the form that ``normalize_ids`` returns.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from ..names import get_common_affix_lengths, normalize_ids

# Matches normalized IDs. Group 1 is the patient and group 2 the two-digit sample type.
_BARCODE = re.compile(r"(tcga\.\w\w\.\w{4}|target\.\d\d\.\w{6})(?:\.(\d\d)(?:\D.*)?)?")
_NORMAL_TISSUE_PREFIX = "1"
SUBSTRING_MATCH = "inside longer names"
_EXTENSION = re.compile(
    r".*\.(raw|d|wiff|mzml|mzxml|cdf|bam|sam|cram|fastq|fq|gz|cel|idat|rcc|fcs|txt|tsv|csv|sf)"
)
_NUMBER = re.compile(r"\d+")
#: Longer lists are probably feature names, so a subsample is searched first.
_MAX_NAMES_SEARCHED = 5000


class IdMatches(NamedTuple):
    """Reference key by index of the matched name, and a description of the matching method."""

    ids: dict[int, str]
    method: str
    #: Template of the matched names, with ``*`` for the ID and ``#`` for a number.
    pattern: str = ""


def are_barcodes(keys: Collection[str]) -> bool:
    return 2 * sum(_BARCODE.fullmatch(key) is not None for key in keys) > len(keys)


def match_barcodes(keys: Sequence[str], reference_keys: Collection[str]) -> dict[int, str]:
    """Map indices of ``keys`` to the closest reference barcode of the same patient and sample type.

    A patient-level barcode matches the lowest sample type, which is the primary tumor.
    """
    barcodes_by_patient = defaultdict(list)
    for reference in filter(None, map(_BARCODE.fullmatch, sorted(reference_keys))):
        barcodes_by_patient[reference[1]].append(reference)
    matches = {}
    for index, barcode in enumerate(map(_BARCODE.fullmatch, keys)):
        if barcode is None:
            continue
        candidates = [
            reference[0]
            for reference in barcodes_by_patient[barcode[1]]
            if None in (barcode[2], reference[2]) or barcode[2] == reference[2]
        ]
        prefix_lengths = [get_common_affix_lengths([barcode[0], reference])[0] for reference in candidates]
        if candidates:
            matches[index] = candidates[prefix_lengths.index(max(prefix_lengths))]
    return matches


def extract_patient_ids(ids: Sequence[str]) -> list[str] | None:
    """Return each sample's patient ID, or None unless ``ids`` are barcodes and some patient repeats."""
    keys = normalize_ids(ids)
    barcodes = zip(ids, map(_BARCODE.fullmatch, keys), strict=True)
    patients = [name[: len(match[1])] if match else name for name, match in barcodes]
    return patients if are_barcodes(keys) and 1 < len(set(patients)) < len(patients) else None


def flag_normal_tissue(ids: Sequence[str]) -> list[bool]:
    """Return for each ID whether it is the barcode of a normal tissue sample."""
    barcodes = map(_BARCODE.fullmatch, normalize_ids(ids))
    return [
        bool(barcode and barcode[2] and barcode[2].startswith(_NORMAL_TISSUE_PREFIX)) for barcode in barcodes
    ]


def is_row_numbering(keys: Collection[str]) -> bool:
    """Return whether ``keys`` are consecutive integers that start at 0 or 1."""
    if len(keys) < 3 or not all(key.isdecimal() and len(key) < 10 for key in keys):
        return False
    numbers = set(map(int, keys))
    return min(numbers) <= 1 and max(numbers) - min(numbers) == len(numbers) - 1


def find_inexact_matches(keys: Sequence[str], reference_keys: Collection[str]) -> list[IdMatches]:
    """Match ``keys`` that equal no reference key. More than one result means that the match is ambiguous."""
    if are_barcodes(reference_keys) and are_barcodes(keys):
        barcode_matches = match_barcodes(keys, reference_keys)
        return (
            [IdMatches(barcode_matches, "across TCGA barcodes of different depth")] if barcode_matches else []
        )
    if candidates := _find_substring_matches(keys, reference_keys):
        return candidates
    sorted_references = sorted(reference_keys)
    index_by_key = {key: key_index for key_index, key in enumerate(keys)}
    if len(reverse_matches := _find_substring_matches(sorted_references, index_by_key.keys() - {""})) == 1:
        return [
            IdMatches(
                {
                    index_by_key[key]: sorted_references[index]
                    for index, key in reverse_matches[0].ids.items()
                },
                reverse_matches[0].method,
            )
        ]
    reference_by_stem = dict(
        zip(_strip_directory_and_extension(sorted_references), sorted_references, strict=False)
    )
    return [
        matches._replace(ids={index: reference_by_stem[key] for index, key in matches.ids.items()})
        for matches in _find_substring_matches(keys, reference_by_stem)
    ]


def _strip_directory_and_extension(keys: list[str]) -> list[str]:
    if len(keys) < 2 or not all(map(_EXTENSION.fullmatch, keys)):
        return []
    token_lists = [key.split(".") for key in keys]
    start, end = get_common_affix_lengths(token_lists)
    return [".".join(tokens[start : len(tokens) - end]) for tokens in token_lists]


def _find_substring_matches(keys: Sequence[str], reference_keys: Collection[str]) -> list[IdMatches]:
    if not reference_keys or not keys:
        return []
    is_numeric, are_row_numbers = all(map(str.isdecimal, reference_keys)), is_row_numbering(reference_keys)
    # Without a delimiter, only a common affix can be separated from the ID. Use the middle third of the
    # keys, since annotation columns come first or last.
    affix_lengths = (
        (0, 0) if are_row_numbers else get_common_affix_lengths(keys[len(keys) // 3 : len(keys) * 2 // 3 + 1])
    )
    lengths = sorted({len(key) for key in reference_keys if key}, reverse=True)
    if not any(
        any(_iter_id_spans(key, reference_keys, lengths, affix_lengths))
        for key in keys[:: len(keys) // _MAX_NAMES_SEARCHED * 10 + 1]
    ):
        return []
    spans = {
        index: key_spans
        for index, key in enumerate(keys)
        if (key_spans := list(_iter_id_spans(key, reference_keys, lengths, affix_lengths)))
    }
    if is_numeric:
        candidates = [
            matches
            for matches in _group_by_pattern(keys, spans, False)
            if _is_plausible_numeric_match(matches, _list_pattern_numbers(matches, keys), reference_keys)
        ]
        max_count = max((len(matches.ids) for matches in candidates), default=0)
        position_matches = _match_by_position(keys, reference_keys)
        candidates = [matches for matches in position_matches if len(matches.ids) > max_count] or candidates
    else:
        # Prefer the longest ID, then the last, which is in the file name rather than the directory name.
        spans = {index: key_spans[:1] for index, key_spans in spans.items()}
        candidates = [
            IdMatches({index: keys[index][slice(*key_spans[0])] for index, key_spans in spans.items()}, "")
        ]
        for mask_numbers in (True, False):
            if not all(map(_is_one_to_one, candidates)):
                candidates = _group_by_pattern(keys, spans, mask_numbers)
    candidates = sorted(filter(_is_one_to_one, candidates), key=lambda matches: -len(matches.ids))
    if not candidates or 2 * len(candidates[0].ids) < min(len(reference_keys), len(keys)):
        return []
    alternatives = [matches for matches in candidates if 2 * len(matches.ids) > len(candidates[0].ids)]
    return [matches._replace(method=SUBSTRING_MATCH) for matches in alternatives]


def _iter_id_spans(
    key: str, reference_keys: Collection[str], lengths: list[int], affix_lengths: Sequence[int]
) -> Iterator[tuple[int, int]]:
    """Yield the spans of reference keys between token boundaries in ``key``, longest and last first."""
    boundaries = {*range(affix_lengths[0] + 1), *range(len(key) - affix_lengths[1], len(key) + 1)}
    boundaries = {
        boundary
        for boundary in boundaries
        if boundary in (0, len(key))
        or key[boundary - 1 : boundary].isdecimal() != key[boundary : boundary + 1].isdecimal()
    }
    dot_offsets = [offset for offset, character in enumerate(key) if character == "."]
    starts = sorted(boundaries.union(offset + 1 for offset in dot_offsets), reverse=True)
    ends = boundaries.union(dot_offsets)
    for length in lengths:
        yield from (
            (offset, offset + length)
            for offset in starts
            if offset + length in ends and key[offset : offset + length] in reference_keys
        )


def _group_by_pattern(
    keys: Sequence[str], spans: dict[int, list[tuple[int, int]]], mask_numbers: bool
) -> list[IdMatches]:
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for index, key_spans in spans.items():
        for start, end in key_spans:
            pattern = f"{keys[index][:start]}*{keys[index][end:]}"
            groups[_NUMBER.sub("#", pattern) if mask_numbers else pattern][index] = keys[index][start:end]
    return [IdMatches(ids, "", pattern) for pattern, ids in groups.items()]


def _is_one_to_one(matches: IdMatches) -> bool:
    return len(set(matches.ids.values())) == len(matches.ids)


def _match_by_position(keys: Sequence[str], reference_keys: Collection[str]) -> Iterator[IdMatches]:
    """Match the last number of each key, then the one before it, whatever text surrounds it.

    This covers names that differ in more than the ID, such as ``siteA_70114`` and ``siteB_70119``.
    """
    number_lists = [_NUMBER.findall(key)[::-1] for key in keys]
    for numbers in zip_longest(*number_lists, fillvalue=""):
        matches = IdMatches({i: number for i, number in enumerate(numbers) if number in reference_keys}, "")
        if _is_one_to_one(matches) and _is_plausible_numeric_match(matches, set(numbers), reference_keys):
            yield matches


def _list_pattern_numbers(matches: IdMatches, keys: Sequence[str]) -> set[str]:
    prefix, _, suffix = matches.pattern.partition("*")
    return {
        key.removeprefix(prefix).removesuffix(suffix)
        for key in keys
        if key.startswith(prefix) and key.endswith(suffix)
    }


def _is_plausible_numeric_match(
    matches: IdMatches, infixes: set[str], reference_keys: Collection[str]
) -> bool:
    """Reject chance matches: any numeric ID occurs among features named ``gene_1`` to ``gene_5000``."""
    numbers = set(filter(str.isdecimal, infixes))
    if is_row_numbering(reference_keys) or is_row_numbering(numbers):
        return numbers == set(reference_keys)
    return 2 * len(matches.ids) >= max(len(numbers), 4)
