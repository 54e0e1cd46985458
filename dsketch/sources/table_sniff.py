"""What the first lines of a text file say about it: delimiter, header, columns and decimal sign."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from dsketch.errors import InputError
from dsketch.sources.table_base import TableOptions, option, quoted, unique_names
from dsketch.sources.table_numbers import MISSING, decimal_of, is_number, is_numeral, kind_of
from dsketch.sources.table_records import SPREADSHEET_ERROR, Layout, split, unclosed_quote

_DELIMITERS = "\t;|, "  # the rarer in a cell, the earlier
_COMMENT = re.compile(f"\\s*(?!{SPREADSHEET_ERROR})(#|%|//)")
_RULE = re.compile(r"[-=+|:_\s,;]*[-=_]{3}[-=+|:_\s,;]*")
_UNIT = re.compile(r"\[.*\]|\(.*\)|")
_USUAL_NAMES = re.compile(r"(?i)source|target|src|dst|from|to|key|value|name|id|item|(node|vertex)_?\w?")
_SAMPLE_CELLS = 20_000


@dataclass(frozen=True)
class Shape:
    """A file's columns. `positions` are their cells in a row, and `skipped` the lines before the first row."""

    layout: Layout
    skipped: int
    names: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    positions: tuple[int, ...] = ()
    has_header: bool = False
    row_labels: int | None = None
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Row:
    line: int
    next_line: int
    text: str
    cells: list[str]


def sniff(sample: bytes, options: TableOptions, title: str) -> Shape:
    """The shape of a file, from its first whole lines in UTF-8."""
    lines = sample.decode(errors="replace").split("\n")[:-1]
    first, delimiter = options.skip_rows or 0, options.delimiter
    if first < len(lines) and (declared := re.fullmatch(r'(?i)"?sep=(\W)"?[,;\t ]*', lines[first])):
        first, delimiter = first + 1, delimiter or declared[1]
    _require_delimited(lines[first:], title)
    layout = _layout(lines[first:], delimiter, options)
    rows = _rows(lines, first, layout, title)
    if not rows:
        return Shape(layout, first)
    plain = [row for row in rows if not _COMMENT.match(row.text)] or rows
    width = _usual_width([row.cells for row in plain])
    body = [row.cells for row in plain if _fits(row.cells, width)]
    numeric = _numeric_positions(body[1:] or body, options)
    if options.comment is None:
        layout = replace(layout, comment=_comment(rows, width, numeric))
    comments = [row for row in rows if layout.comment and _COMMENT.match(row.text)]
    rows = [row for row in rows if not (layout.comment and _COMMENT.match(row.text))]
    if not rows:
        return Shape(layout, first)
    top = 0 if options.skip_rows is not None else _top(rows, width, numeric)
    above, rows = rows[:top], rows[top:]
    has_header, remarks = _has_header(rows, width, numeric, options, title)
    if not has_header and above and options.header is None:
        _require_title(above[-1], rows, layout, options, title)
    if above:
        remarks += (f"skipped {len(above)} line(s) above the table in {title}, from {quoted(above[0].text)}",)
    if has_header:
        header, rows, skipped = rows[0].cells, rows[1:], rows[0].next_line
        layout = replace(layout, header=lines[skipped - 1].encode() if numeric else b"")
        while rows and (
            _RULE.fullmatch(rows[0].text) or (numeric and all(map(_UNIT.fullmatch, rows[0].cells)))
        ):
            rows, skipped = rows[1:], rows[0].next_line
    else:
        skipped = rows[0].line
        header = [] if options.header is False else _commented_header(comments, rows[0], layout)
    if has_header and len(header) == width - 1 and _labelled(rows, width):
        header = ["", *header]
    shape = _columns(header, rows, width, replace(layout, missing=tuple(options.missing)), options)
    return replace(shape, skipped=skipped, remarks=remarks)


def _require_delimited(lines: Sequence[str], title: str) -> None:
    start = "\n".join(lines[:20]).lstrip()
    for name, pattern in (
        ("JSON", r'\[?\s*\{\s*"[^"]*"\s*:|\[\s*\['),
        ("HTML or XML", r"(?i)<(!doctype|html|\?xml|table)"),
    ):
        if re.match(pattern, start):
            raise InputError(f"{title} is {name}, not a delimited table; convert it to CSV or Parquet")


def _layout(lines: Sequence[str], delimiter: str | None, options: TableOptions) -> Layout:
    """The delimiter under which most lines have the same number of cells, and most cells are numbers."""
    layout = Layout(quote='"' if options.quote is None else options.quote, comment=options.comment or "")
    filled = [line for line in lines if line.strip(" \t,;|")]
    filled = [line for line in filled if not _COMMENT.match(line)] or filled
    if delimiter is None:
        text = "".join(line + "\n" for line in filled[:300])[:100_000]
        scores = {sign: _score(text, replace(layout, delimiter=sign)) for sign in _DELIMITERS if sign in text}
        scores = {sign: score for sign, score in scores.items() if score[0]}
        if options.decimal == "," and not any('"' in line for line in filled[:300]):
            scores.pop(",", None)
        if " " in scores and len(scores) > 1 and scores[" "][1] < 1 and max(scores.values())[0] > 0:
            del scores[" "]  # spaces inside cells are far more usual than other delimiters are
        delimiter = max(scores, key=scores.__getitem__, default=None)
    if delimiter is None:
        # One column. No sign splits it, so that 1,5 and 1,234.5 are still numbers.
        numbers = sum(is_number(line.strip()) for line in filled[1:300]) > len(filled[1:300]) / 2
        delimiter = "\t" if numbers or options.decimal == "," else ","
    layout = replace(layout, delimiter=delimiter)
    if options.quote is None and delimiter in " \t" and _stray_quotes(filled, delimiter):
        return replace(layout, quote="")
    return layout


def _score(text: str, layout: Layout) -> tuple[int, float]:
    """Whether the rows agree in width (2: nearly all, 1: most), and the share of numbers among their cells."""
    records = split((text + "\n").encode(), layout)
    if len(records) < text.count("\n") / 20:  # a stray quote took the rest
        layout = replace(layout, quote="")
        records = split((text + "\n").encode(), layout)
    rows = [layout.cells(records.text(row)) for row in range(len(records))]
    width = _usual_width(rows)
    first = next((i for i, row in enumerate(rows) if _fits(row, width)), 0)
    fitting = [row for row in rows if _fits(row, width)]
    share = len(fitting) / max(1, len(rows) - first)
    cells = [cell for row in fitting[1:] or fitting for cell in row if cell and cell not in MISSING]
    numbers = sum(map(is_number, cells)) / max(1, len(cells))
    if width < 2 or (layout.delimiter == " " and ((numbers == 0 and share < 1) or _spaced_thousands(text))):
        return 0, 0.0
    return int(share > 0.5 or (layout.delimiter != " " and share > 0.2 and numbers == 1)), numbers


def _spaced_thousands(text: str) -> bool:
    """Whether the lines are one column such as 1 234,5 and 12,5."""
    lines = text.splitlines()[1:]
    return all(map(is_number, lines)) and not all(" " in line for line in lines)


def _stray_quotes(lines: Sequence[str], delimiter: str) -> bool:
    """Whether quotes are plain signs, as in most word lists."""
    text = "\n".join(lines)
    gap = r"\s" if delimiter == " " else r"\t\n"
    inside = r'[^"\n]' if delimiter == " " else '[^"]'
    rest = re.sub(f'(?<![^{gap}]) *"(?:{inside}++|"")*+" *(?![^{gap}])', "", text)
    return re.search(f'(?<![^{gap}])"', rest) is not None


def _rows(lines: Sequence[str], first: int, layout: Layout, title: str) -> list[_Row]:
    records = split("".join(line + "\n" for line in lines[first:]).encode(), layout)
    if not len(records) and records.stop < len(records.data):
        raise unclosed_quote(f"line {first + records.line_count + 1} of {title}")
    rows, cells = [], 0
    for number in range(len(records)):
        text, line = records.text(number), first + int(records.lines[number])
        rows.append(_Row(line, line + 1 + text.count("\n"), text, layout.cells(text)))
        cells += len(rows[-1].cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 200:
            break
    return [row for row in rows if any(row.cells)]


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    """Rows with numbers decide, so that a long title cannot outvote a short table."""
    voters = [row for row in rows if any(map(is_number, row))] or rows
    counts = Counter(map(len, voters))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _fits(cells: Sequence[str], width: int) -> bool:
    return len(cells) >= width and not any(cells[width:])


def _numeric_positions(body: Sequence[Sequence[str]], options: TableOptions) -> list[int]:
    kinds = [kind_of(column, options.missing) for column in zip(*body, strict=False)]
    return [position for position, kind in enumerate(kinds) if kind not in ("text", "empty")]


def _comment(rows: Sequence[_Row], width: int, numeric: Sequence[int]) -> str:
    """The sign that starts comments, unless it starts keys such as #tag."""
    marked = [(row, match[1]) for row in rows if (match := _COMMENT.match(row.text))]
    for row, _ in marked:
        if _fits(row.cells, width) and 0 not in numeric and all(is_number(row.cells[j]) for j in numeric):
            if numeric or not re.match(r"\s*\W+\s", row.text):
                return ""
    if (
        marked
        and marked[0][0] is rows[0]
        and _fits(rows[0].cells, width)
        and re.match(r"\s*(#[,;\t]|%)", rows[0].text)
    ):
        if len(marked) == 1 and len(rows) > 1 and not re.match(r"\s*%+\s", rows[0].text):
            return ""  # a header that starts with a column named # or %
    return marked[0][1] if marked else "#" if 0 in numeric else ""


def _is_data(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether a row's cells in the numeric columns are numbers rather than names."""
    present = [cells[j] for j in numeric if j < len(cells) and cells[j] and cells[j] not in MISSING]
    words = [cell for cell in present if not is_numeral(cell) and any(map(str.isalnum, cell))]
    words = [cell for cell in words if not re.fullmatch(SPREADSHEET_ERROR, cell)]
    fractions = any(is_number(cell) and not cell.isdigit() for cell in present)
    return not words or (fractions and len(words) <= len(present) / 2)


def _top(rows: Sequence[_Row], width: int, numeric: Sequence[int]) -> int:
    """The row at which the table starts, below any title."""
    filled = Counter(sum(map(bool, row.cells)) for row in rows).most_common(1)[0][0]
    used = max(max(j for j, cell in enumerate(row.cells) if cell) + 1 for row in rows[len(rows) // 2 :])

    def tabular(row: _Row) -> bool:
        lone = filled > 1 and sum(map(bool, row.cells)) == 1 and not is_number("".join(row.cells))
        if (
            lone
            and (row.cells[0] or filled > 2 or not numeric)
            and not (row.cells[-1] and len(row.cells) == 2 and not row.cells[0])
        ):
            return False
        shortest = min(width, used) - (
            not _is_data(row.cells, range(len(row.cells))) and _labelled(rows[-3:], width)
        )
        return len(row.cells) >= shortest and not any(row.cells[width:]) and not _RULE.fullmatch(row.text)

    fitting = [i for i, row in enumerate(rows) if tabular(row)]
    data = next(
        (i for i in fitting if _is_data(rows[i].cells, numeric) and any(map(is_numeral, rows[i].cells))), None
    )
    if data is None:
        return fitting[0] if fitting else 0
    # Of the rows above the first numbers, those after the last empty line belong to the table.
    above = [i for i in fitting if i < data] or [data]
    top = above[-1]
    while top - 1 in above and rows[top - 1].next_line == rows[top].line:
        top -= 1
    # Lines such as "Year,2020" before an empty line and a header.
    for i in fitting[:20]:
        apart = i > top and rows[i - 1].next_line < rows[i].line and rows[i].cells != rows[top].cells
        if apart and top == data and not _is_data(rows[i].cells, numeric) and i < len(rows) / 2:
            return i
    return top


def _labelled(rows: Sequence[_Row], width: int) -> bool:
    """Whether rows start with a label that the header does not name, as R writes them."""
    return bool(rows) and all(len(r.cells) == width and r.cells[-1] and r.text.startswith('"') for r in rows)


def _has_header(
    rows: Sequence[_Row], width: int, numeric: Sequence[int], options: TableOptions, title: str
) -> tuple[bool, tuple[str, ...]]:
    """Whether the first row holds names, and a remark where that is a guess."""
    if options.header is not None:
        return options.header, ()
    first, rest = rows[0].cells, [row.cells for row in rows[1:] if _fits(row.cells, width)]
    guess = (
        f"took line {rows[0].line + 1} of {title}, {quoted(rows[0].text)}, as the header; if it is data, pass {option('header', False)}",
    )
    if not rest:
        return not any(map(is_number, first)), ()
    if not numeric:
        if any(cell and cell in row for row in rest for cell in first):
            return False, ()
        return True, () if all(map(_USUAL_NAMES.fullmatch, filter(None, first))) else guess
    if not _is_data([cell if cell not in options.missing else "" for cell in first], numeric):
        doubtful = any(is_number(first[j]) for j in numeric if j < len(first))
        return True, guess if doubtful else ()
    if not first[0] and _counts_up([row[0] for row in rest]) and len(first) > 1:
        return True, ()
    named = [j for j in numeric if j < len(first) and first[j]]
    if len(rest) > 2 and len(named) > 1 and all(first[j].isdigit() for j in named):
        # Names such as 0, 1, 2 or years, or names in quotes, above numbers of another look.
        steps = {int(first[k]) - int(first[j]) for j, k in zip(named, named[1:], strict=False)}
        fractional = sum(not row[j].lstrip("-").isdigit() for row in rest for j in named)
        if steps == {1} and fractional > 0.9 * len(rest) * len(named):
            return True, guess
    if all(f'"{cell}"' in rows[0].text for cell in first) and not any('"' in row.text for row in rows[1:]):
        return True, ()
    return False, ()


def _require_title(
    row: _Row, rows: Sequence[_Row], layout: Layout, options: TableOptions, title: str
) -> None:
    """Refuse a header that does not fit the rows below it, which would otherwise pass for a title."""
    if row.next_line < rows[0].line or (options.delimiter and len(row.cells) == 1):
        return
    if layout.delimiter == "," and all(is_number(below.text.strip()) for below in rows):
        raise InputError(
            f"{title} may have one column with commas in its numbers, or several without a header: line {rows[0].line + 1} is "
            f"{quoted(rows[0].text)}; pass {option('decimal')} for one column, or {option('delimiter', ',')}"
        )
    if sum(map(bool, row.cells)) > 1 and (layout.delimiter != " " or all(map(is_number, row.cells))):
        raise InputError(
            f"line {row.line + 1} of {title} has {len(row.cells)} cells and line {rows[0].line + 1} has "
            f"{len(rows[0].cells)}; correct it, or leave it out with {option('skip_rows', row.next_line)}"
        )


def _commented_header(comments: Sequence[_Row], first: _Row, layout: Layout) -> list[str]:
    """The names in a comment just above the rows, as numpy.savetxt writes them."""
    for row in comments:
        if row.next_line == first.line:
            cells = layout.cells(row.text.lstrip().lstrip(layout.comment).lstrip())
            if len(cells) == len(first.cells) > 1 and not any(map(is_number, cells)):
                return cells
    return []


def _counts_up(cells: Sequence[str]) -> bool:
    return (
        len(cells) > 1
        and cells[0] in ("0", "1")
        and all(cell == str(int(cells[0]) + i) for i, cell in enumerate(cells))
    )


def _columns(
    header: Sequence[str], rows: Sequence[_Row], width: int, layout: Layout, options: TableOptions
) -> Shape:
    body = [row.cells for row in rows if _fits(row.cells, width) and row.text.encode() != layout.header]
    width = max(width, max((j + 1 for j, name in enumerate(header) if name), default=0))
    columns = list(zip_longest(*body, [""] * width, fillvalue=""))[:width]
    names = [" ".join(name.split()) if "\n" in name else name for name in header] + [""] * width
    kinds = [kind_of(column, options.missing) for column in columns]
    positions = [j for j in range(width) if names[j] or any(columns[j])] or [0]
    numbers = (cell for j in positions if kinds[j] != "text" for cell in columns[j])
    decimal = options.decimal or decimal_of(numbers, None if layout.delimiter == ";" else ".")
    labels = 0 if header and not names[positions[0]] and any(names) and kinds[positions[0]] == "int" else None
    return Shape(
        replace(
            layout, width=width, spare=tuple(sorted(set(range(width)) - set(positions))), decimal=decimal
        ),
        0,
        unique_names(
            "index" if j == positions[0] and not names[j] and any(names) else names[j] for j in positions
        ),
        tuple(kinds[j] for j in positions),
        tuple(positions),
        bool(header),
        labels,
    )
