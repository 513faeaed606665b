"""Detection of vertically stacked tables (sections) in a file or sheet, and selection of one.

An empty row does not by itself separate two tables: a new table starts with a row of names above numeric
columns.
"""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count, format_list, format_suggestion, quote_name, quote_shell_argument
from ..formats.numbers import is_measurement, is_number
from ..names import mask_digits
from ..table import find_name_indices
from ..vendors.profiles import FEATURE_COLUMNS, INSTRUMENT_TABLES, RESULT_TABLES, VALUE_COLUMNS, match_names
from .header import is_mostly_unique

MAX_TITLE_CELLS = 2
#: A file with more rows is not a formatted report, and is split only at empty rows.
MAX_REPORT_ROWS = 2500
#: The number of leading cells per row that a ``RowGetter`` must return.
MAX_SAMPLED_CELLS = 80
_MAX_SAMPLED_ROWS = 40
_MAX_REPLICATES = 4
_MAX_COMPARED_ROWS = 100
#: More rows without numbers are the body of a text table, and not titles or headers.
_MAX_TEXT_ROWS = 500
_MIN_ANALYTES = 3
_MARKED_TITLE = re.compile(r"\[.+\]|[^\t]+:\t[^\t]+")
_NUMBERED_TITLE = re.compile(r"^\w+ \d+: +")

#: Returns the stripped cells of the row at an index.
type RowGetter = Callable[[int], list[str]]


class RowSource(NamedTuple):
    """Lazy access to the rows of a file or sheet, few of which need to be split into cells."""

    nonempty_mask: Sequence[bool]
    #: The indices of the nonempty rows that have no number between their first and last cells.
    text_row_indices: Sequence[int]
    get_row: RowGetter

    def split_blocks(self) -> list[list[int]]:
        """Group row indices into blocks, split at empty rows and at repeated or ``[Titled]`` headers."""
        starts = self._find_block_starts()
        blocks: list[list[int]] = []
        for row_index, is_nonempty in enumerate(self.nonempty_mask):
            if is_nonempty and (
                row_index in starts or not row_index or not self.nonempty_mask[row_index - 1]
            ):
                blocks.append([])
            if is_nonempty:
                blocks[-1].append(row_index)
        return blocks

    def drop_column(self, column_index: int) -> RowSource | None:
        """Return the rows without column ``column_index``, if it is a running column such as line numbers.

        Return None unless some rows are empty apart from that column.
        """

        def get_row(row_index: int) -> list[str]:
            row = self.get_row(row_index)
            return row[:column_index] + row[column_index + 1 :]

        emptied_rows = {row_index for row_index in self.text_row_indices if not any(get_row(row_index))}
        patterns = {
            row_index: mask_digits("".join(self.get_row(row_index)[column_index : column_index + 1]))
            for row_index in self.text_row_indices
        }
        counts = Counter(filter(None, patterns.values()))
        modal_pattern = max(counts, key=counts.__getitem__, default=None)
        # Titles are also the only cell in their row, but do not have the same pattern as the headers below.
        is_in_headers = any(
            pattern == modal_pattern and row_index not in emptied_rows
            for row_index, pattern in patterns.items()
        )
        if not emptied_rows or not is_in_headers or counts.total() > counts[modal_pattern or ""] + 1:
            return None
        nonempty_mask = [
            is_nonempty and row_index not in emptied_rows
            for row_index, is_nonempty in enumerate(self.nonempty_mask)
        ]
        return RowSource(
            nonempty_mask,
            [row_index for row_index in self.text_row_indices if row_index not in emptied_rows],
            get_row,
        )

    def _find_block_starts(self) -> set[int]:
        rows = {
            row_index: tuple(filter(None, self.get_row(row_index))) for row_index in self.text_row_indices
        }
        counts, starts = Counter(rows.values()), set()
        for row_index, cells in rows.items():
            if is_title(cells) or not is_mostly_unique(cells) or any(map(is_measurement, cells)):
                continue
            start = row_index
            while start - 1 in rows and is_title(rows[start - 1]):
                start -= 1
            has_title = start < row_index and _MARKED_TITLE.fullmatch("\t".join(rows[row_index - 1]))
            # A text row adjacent to other text rows is column metadata, and does not start a block.
            if (counts[cells] > 1 or has_title) and start - 1 not in rows and row_index + 1 not in rows:
                starts.add(start)
        return starts


def is_title(row: Sequence[str]) -> bool:
    return sum(map(bool, row)) <= MAX_TITLE_CELLS


@dataclass
class Section:
    """One table within a file or sheet."""

    title: str
    header_index: int
    #: The indices of the section's nonempty rows.
    row_indices: list[int] = field(default_factory=list)
    #: The title of each table merged into this section, by header row index.
    titles_by_header: dict[int, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.title or f"line {self.header_index + 1}"

    @property
    def data_row_indices(self) -> list[int]:
        return [row_index for row_index in self.row_indices if row_index > self.header_index]


@dataclass(frozen=True)
class SectionQuery:
    """The settings that select a section."""

    title: str | None
    header_line: int | None
    target: str | None


class SectionSelection(NamedTuple):
    """The rows of the selected section, and notes for the user."""

    row_indices: list[int]
    notes: list[str]
    #: The index of a column that runs through all sections and belongs to none.
    excluded_column: int | None = None
    #: If there is one section per analyte, the analyte column's cell for each of ``row_indices``.
    analytes: list[str] | None = None

    def extract_rows[Cell](
        self, get_cells: Callable[[int], list[Cell]], make_cell: Callable[[str], Cell]
    ) -> list[list[Cell]]:
        """Return the selected rows. Unselected rows between them are empty, which preserves line numbers."""
        rows: list[list[Cell]] = [[] for _ in range(self.row_indices[0], self.row_indices[-1] + 1)]
        for index, row_index in enumerate(self.row_indices):
            cells = get_cells(row_index)
            if self.excluded_column is not None:
                cells = cells[: self.excluded_column] + cells[self.excluded_column + 1 :]
            rows[row_index - self.row_indices[0]] = (
                [make_cell(self.analytes[index]), *cells] if self.analytes else cells
            )
        return rows


def select_table_rows(lines: RowSource, query: SectionQuery, source: str) -> SectionSelection | None:
    """Select the rows of the table matching ``query``, or return None if all rows form one table."""
    if len(lines.text_row_indices) > _MAX_TEXT_ROWS:
        lines = lines._replace(text_row_indices=())
    width = max((len(lines.get_row(row_index)) for row_index in lines.text_row_indices), default=0)
    for index in (0, width - 1) if width else ():
        reduced = lines.drop_column(index)
        has_tables = reduced and len(_find_sections(reduced.split_blocks(), reduced.get_row)) > 1
        if reduced and has_tables and (selection := _select_section_rows(reduced, query, source)):
            note = f"Left out column {index + 1} of {source}, which runs through all its tables."
            return selection._replace(notes=[*selection.notes, note], excluded_column=index)
    return _select_section_rows(lines, query, source)


def _select_section_rows(lines: RowSource, query: SectionQuery, source: str) -> SectionSelection | None:
    nonempty_mask, get_row, blocks = lines.nonempty_mask, lines.get_row, lines.split_blocks()
    if len(blocks) < 2:
        return None
    sections = _find_sections(blocks, get_row)
    selected_section = _select_section(sections, get_row, query, source) if sections else None
    if (
        selected_section
        and query.title is None
        and (long_selection := _join_analyte_sections(sections, selected_section, get_row, source))
    ):
        return long_selection
    notes = []
    if selected_section is None:
        rows = _drop_trailing_notes(blocks, get_row)
    elif len(sections) == 1 and not selected_section.title:
        # Rows above a single untitled table are left to header detection.
        rows = [
            row_index for row_index in range(selected_section.row_indices[0]) if nonempty_mask[row_index]
        ] + selected_section.row_indices
    else:
        rows = selected_section.row_indices
    if selected_section and len(selected_section.titles_by_header) > 1:
        notes.append(
            f"{source}: joined {len(selected_section.titles_by_header)} tables that have the same header."
        )
    alternatives = [
        section.name
        for section in sections
        if section is not selected_section and len(section.data_row_indices) > 2
    ]
    if selected_section and alternatives:
        notes.append(
            f"{source} holds several tables, and {quote_name(selected_section.name)} was read. For another "
            f"of {format_list(alternatives, 12)}, pass its name as in --table "
            f"{quote_shell_argument(alternatives[0])}."
        )
    elif n_trailing_rows := sum(nonempty_mask[rows[-1] + 1 :]):
        notes.append(f"Left out {format_count(n_trailing_rows, 'row')} of notes below the table in {source}.")
    return SectionSelection(rows, notes) if len(rows) < sum(nonempty_mask) else None


def _join_analyte_sections(
    sections: list[Section], selected_section: Section, get_row: RowGetter, source: str
) -> SectionSelection | None:
    """Join titled sections, each with one analyte's values for the same samples, into a long table."""
    header = get_row(selected_section.header_index)
    matching_sections = [section for section in sections if get_row(section.header_index) == header]
    titles = {
        row_index: title
        for section in matching_sections
        for row_index, title in section.titles_by_header.items()
    }
    if len(titles) < _MIN_ANALYTES or len(set(titles.values()) - {""}) < len(titles):
        return None
    data_rows = [row_index for section in matching_sections for row_index in section.data_row_indices]
    keys = {tuple(cell for cell in get_row(row_index) if not is_measurement(cell)) for row_index in data_rows}
    feature_columns = match_names(f"{FEATURE_COLUMNS}|target", header)
    if feature_columns or not match_names(VALUE_COLUMNS, header) or 2 * len(keys) > len(data_rows):
        return None
    header_indices = list(titles)
    names = [
        _NUMBERED_TITLE.sub("", titles[header_indices[bisect(header_indices, row_index) - 1]])
        for row_index in data_rows
    ]
    note = f"{source}: joined {len(titles)} tables, each of the analyte that its title names."
    return SectionSelection([header_indices[0], *data_rows], [note], analytes=["analyte", *names])


def _drop_trailing_notes(blocks: list[list[int]], get_row: RowGetter) -> list[int]:
    """Return the row indices without trailing blocks of single-cell rows, which are notes."""
    for block_index in reversed(range(len(blocks))):
        if any(sum(map(bool, get_row(row_index))) > 1 for row_index in blocks[block_index]):
            return [row_index for block in blocks[: block_index + 1] for row_index in block]
    return [row_index for block in blocks for row_index in block]


def _find_sections(blocks: list[list[int]], get_row: RowGetter) -> list[Section]:
    sections: list[Section] = []
    # The title and column metadata rows seen since the previous section, which belong to the next one.
    title, n_headerless_rows = "", 0
    metadata_rows: list[int] = []
    for block_index, block in enumerate(blocks):
        n_titles = next(
            (n for n, row_index in enumerate(block) if not is_title(get_row(row_index))), len(block)
        )
        following = (
            row_index
            for next_block in islice(blocks, block_index + 1, block_index + _MAX_SAMPLED_ROWS)
            for row_index in next_block
        )
        rows = block[n_titles:]
        header_index = _find_block_header(rows, list(islice(following, _MAX_SAMPLED_ROWS)), get_row)
        previous = sections[-1] if sections else None
        if header_index is not None and (
            previous is None
            or any(_has_numbers(get_row(row_index)) for row_index in previous.data_row_indices[:50])
        ):
            title = _extract_title(get_row(block[n_titles - 1])) if n_titles else title
            _add_section(
                sections, Section(title, header_index, metadata_rows + rows, {header_index: title}), get_row
            )
            title, metadata_rows = "", []
        elif rows and _is_metadata_row(
            get_row(rows[0]), get_row(previous.header_index) if previous else None
        ):
            metadata_rows = rows
        elif previous and _is_continuation(previous, block, n_titles, title, get_row):
            previous.row_indices += metadata_rows + block
            title, metadata_rows = "", []
        elif not rows:
            title = _extract_title(get_row(block[-1]))
        elif previous is None:
            n_headerless_rows += sum(_has_numbers(get_row(row_index)) for row_index in rows)
    # Many numeric rows before the first detected header indicate a table whose header was missed.
    return (
        sections
        if n_headerless_rows < max((len(section.data_row_indices) for section in sections), default=0)
        else []
    )


def _is_metadata_row(row: list[str], previous_header: list[str] | None) -> bool:
    """Return whether ``row`` is text and leaves empty the first two columns, unlike ``previous_header``."""
    return (
        not any(row[:2]) and not _has_numbers(row) and (previous_header is None or any(previous_header[:2]))
    )


def _is_continuation(
    section: Section, block: list[int], title_count: int, title: str, get_row: RowGetter
) -> bool:
    """Return whether the headerless ``block`` continues ``section``."""
    width = sum(map(bool, get_row(section.header_index)))
    if title_count == len(block):
        # A name and one number form a data row whose other cells are missing.
        return not title and all(
            len(get_row(row_index)) >= width and _is_sparse_row(get_row(row_index)) for row_index in block
        )
    first_row = get_row(block[title_count])
    if first_row == get_row(section.header_index):
        return False
    is_header = 2 * sum(not is_measurement(cell) for cell in first_row) > sum(
        map(bool, first_row)
    ) and not _has_numbers(first_row)
    return not (is_header and (title_count or title))


def _is_sparse_row(row: list[str]) -> bool:
    return sum(map(bool, row)) == MAX_TITLE_CELLS and not row[0].endswith(":")


def _find_block_header(rows: list[int], following: list[int], get_row: RowGetter) -> int | None:
    """Return the index of the first row of names above numbers, or None if a data row precedes it."""
    for offset, row_index in enumerate(rows[:_MAX_SAMPLED_ROWS]):
        row = get_row(row_index)
        if not any(row[:2]) and offset + 1 < len(rows):
            continue
        if 4 * sum(map(is_number, row)) > sum(map(bool, row)):
            return None
        name_columns = [index for index, cell in enumerate(row) if not is_measurement(cell)]
        next_indices = (rows[offset + 1 :] or following)[:_MAX_SAMPLED_ROWS]
        if len(name_columns) > MAX_TITLE_CELLS and is_mostly_unique([row[index] for index in name_columns]):
            for next_row in map(get_row, next_indices):
                if sum(is_number(next_row[index]) for index in name_columns if index < len(next_row)) > 1:
                    return row_index
                if len(rows) == offset + 1 and is_title(next_row):
                    break
    return None


def _add_section(sections: list[Section], section: Section, get_row: RowGetter) -> None:
    """Append ``section``, or merge it into the previous one if it continues that table.

    Successive plates repeat the header with other samples, and are merged. Other statistics of one plate
    repeat the samples as well, and are not.
    """
    previous = sections[-1] if sections else None
    if previous and get_row(previous.header_index) == get_row(section.header_index):
        row_keys, previous_row_keys = (
            {_get_row_key(get_row(row_index)) for row_index in part.data_row_indices[:_MAX_COMPARED_ROWS]}
            for part in (section, previous)
        )
        if mask_digits(previous.title) == mask_digits(section.title) or not row_keys & previous_row_keys:
            previous.row_indices += section.data_row_indices
            previous.titles_by_header |= section.titles_by_header
            return
    sections.append(section)


def _select_section(
    sections: list[Section], get_row: RowGetter, query: SectionQuery, source: str
) -> Section | None:
    names = [section.name for section in sections]
    if query.header_line is not None:
        return next((section for section in sections if query.header_line - 1 in section.row_indices), None)
    if query.title is not None and len(sections) > 1:
        if matches := find_name_indices(query.title, names):
            return sections[matches[0]]
        raise EnnsError(
            f"--table names {quote_name(query.title)}, but the tables of {source} are "
            f"{format_list(names, 20)}.{format_suggestion(query.title, names)}"
        )

    def has_target(section: Section) -> bool:
        return bool(query.target and find_name_indices(query.target, get_row(section.header_index)))

    # Raw curves have more rows than the results, and a small summary table may have a results title.
    candidates = [
        section for section in sections if not match_names(f"{INSTRUMENT_TABLES}|Raw Data", [section.name])
    ] or sections
    candidates = list(filter(has_target, candidates)) or candidates
    largest = max(
        candidates,
        key=lambda section: len(section.data_row_indices) * sum(map(bool, get_row(section.header_index))),
    )
    large_sections = [
        section
        for section in candidates
        if _MAX_REPLICATES * len(section.data_row_indices) >= len(largest.data_row_indices)
    ]
    result_indices = match_names(RESULT_TABLES, [section.name for section in large_sections])
    return large_sections[result_indices[0]] if result_indices else largest


def _extract_title(row: list[str]) -> str:
    """Return ``Median`` for ``DataType:,Median``, and ``Results`` for ``[Results]``."""
    return next((cell for cell in reversed(row) if cell), "").strip("[]#*: ")


def _has_numbers(row: list[str]) -> bool:
    return any(map(is_number, row))


def _get_row_key(row: list[str]) -> tuple[str, ...]:
    return (row[0], *(cell for cell in row[1:2] if not is_measurement(cell)))
