"""Where the rows of a chunk of text begin and end, and their cells.

Counting rows and parsing them both start from `split`, so the two cannot disagree.
"""

import csv
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dsketch.errors import InputError
from dsketch.sources.table_base import option, quoted
from dsketch.sources.table_numbers import MISSING, PADDING

_NEWLINE, _SPACE, _TAB = b"\n \t"
SPREADSHEET_ERROR = r"#(?:N/?A|[A-Z/0]+[!?])"


@dataclass(frozen=True)
class Layout:
    """How rows are written, in UTF-8.

    Attributes
    ----------
    delimiter : " " stands for any run of spaces and tabs.
    width : the cells of a row. `spare` are the positions without name or values, as after a last delimiter.
    header : the header's line, which joined files repeat.
    """

    delimiter: str = ","
    quote: str = '"'
    comment: str = ""
    width: int = 1
    spare: tuple[int, ...] = ()
    header: bytes = b""
    decimal: str | None = "."
    missing: tuple[str, ...] = ()

    def cells(self, record: str) -> list[str]:
        """The trimmed cells of one row."""
        if self.delimiter == " ":
            record = record.replace("\t", " ").strip()
        if not self.quote or self.quote not in record:
            cells = record.split(self.delimiter)
            cells = [cell for cell in cells if cell] if self.delimiter == " " else cells
        else:
            try:
                rows = csv.reader(
                    [record], delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True
                )
                cells = next(rows)
            except csv.Error:
                cells = [record]
        return [cell.strip(PADDING + "\n") for cell in cells]

    @cached_property
    def closed(self) -> re.Pattern[bytes]:
        """Matches whole rows whose quotes all close. A quote in the middle of a cell is a plain sign."""
        d, q = re.escape(" \t" if self.delimiter == " " else self.delimiter), re.escape(self.quote)
        pad = "" if self.delimiter == " " else " *+"
        cell = f"{pad}(?:{q}(?:[^{q}]++|{q}{q})*+{q}|(?!{q}))[^{d}\n]*+"
        return re.compile(f"{cell}(?:[{d}]{cell})*+\n?".encode())


@dataclass(frozen=True, eq=False)
class Records:
    """The rows in `data`, without empty rows and comments.

    Attributes
    ----------
    starts, ends : each row's bytes, with its newline.
    lines : each row's first line, from 0; `line_count` counts all lines before `stop`.
    stop : where a row begins whose quote does not close in `data`; else the length of `data`.
    """

    data: bytes
    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray
    line_count: int
    stop: int

    def __len__(self) -> int:
        return len(self.starts)

    def text(self, row: int) -> str:
        return self.data[self.starts[row] : self.ends[row] - 1].decode(errors="replace")

    def take(self, rows: slice | np.ndarray) -> "Records":
        return replace(self, starts=self.starts[rows], ends=self.ends[rows], lines=self.lines[rows])

    def joined(self) -> bytes:
        lengths = self.ends - self.starts
        if not len(self) or lengths.sum() == self.ends[-1] - self.starts[0]:
            return self.data[self.starts[0] : self.ends[-1]] if len(self) else b""
        return _slices(self.data, self.starts, self.ends).buffers()[2].to_pybytes()[: lengths.sum()]


def with_newlines(data: bytes) -> bytes:
    """`data` with every line, the last too, ended by a line feed alone."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if not data or data.endswith(b"\n") else data + b"\n"


def split(data: bytes, layout: Layout) -> Records:
    """The rows of `data`, which starts a row and has passed `with_newlines`."""
    raw = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(raw == _NEWLINE) + 1
    starts = np.concatenate([[0], ends])[:-1]
    records = Records(data, starts, ends, np.arange(len(ends)), len(ends), len(data))
    ignored = _ignored(records, layout)
    if layout.quote and layout.quote.encode() in data:
        records, ignored = _join_quoted(records, ignored, layout)
    return records.take(~ignored) if ignored.any() else records


def _slices(data: bytes, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
    offsets = np.column_stack([starts, ends]).astype(np.int64).ravel()
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers).take(
        np.arange(0, len(offsets), 2)
    )


def _literal(text: bytes) -> str:
    return "".join(f"\\x{byte:02x}" for byte in text)


def _ignored(lines: Records, layout: Layout) -> np.ndarray:
    """Which lines are empty rows, comments or the header again. Most are ruled out by their first byte."""
    signs = f" \t\n\x1a{layout.delimiter}".encode()
    blank = f"[{_literal(signs)}]" + (f"|{_literal(2 * layout.quote.encode())}" if layout.quote else "")
    patterns = [f"(?:{blank}|\\xc2\\xa0|\\xef\\xbb\\xbf)*$"]
    patterns += [f"[ \t]*{_literal(layout.comment.encode())}"] if layout.comment else []
    patterns += [f"(?:\\xef\\xbb\\xbf)?{_literal(layout.header)}\n"] if layout.header else []
    telling = np.zeros(256, bool)
    telling[
        list(signs + b"\xc2\xef" + layout.quote.encode() + layout.comment.encode()[:1] + layout.header[:1])
    ] = True
    ignored = telling[np.frombuffer(lines.data, np.uint8)[lines.starts]]
    if ignored.any():
        suspects = _slices(lines.data, lines.starts[ignored], lines.ends[ignored])
        found = pc.match_substring_regex(suspects, f"^(?:{'|'.join(patterns)})")
        if layout.comment == "#":
            found = pc.and_not(found, pc.match_substring_regex(suspects, f"^{SPREADSHEET_ERROR}"))
        ignored[ignored] = found.to_numpy(zero_copy_only=False)
    return ignored


def _join_quoted(lines: Records, ignored: np.ndarray, layout: Layout) -> tuple[Records, np.ndarray]:
    """Lines joined into rows wherever a quoted cell holds a newline."""
    quotes = np.flatnonzero(np.frombuffer(lines.data, np.uint8) == ord(layout.quote))
    odd = np.flatnonzero(np.diff(np.searchsorted(quotes, lines.ends), prepend=0) % 2).tolist()
    ends, begins, at = lines.ends.copy(), np.ones(len(lines), bool), 0
    while at < len(odd):
        first, at = odd[at], at + 1
        if ignored[first] or layout.closed.fullmatch(lines.data, lines.starts[first], ends[first]):
            continue
        if at == len(odd):
            begins[first:] = False
            lines = replace(lines, stop=int(lines.starts[first]), line_count=first)
            break
        last, at = odd[at], at + 1
        begins[first + 1 : last + 1], ends[first] = False, ends[last]
    return replace(lines, ends=ends).take(begins), ignored[begins]


def parse(
    records: Records, layout: Layout, types: Mapping[int, str], place: Callable[[int], str]
) -> list[pa.Array]:
    """The columns at the keys of `types`: numbers where Arrow reads them all, and otherwise text."""
    if not len(records):
        return [pa.array([], pa.binary()) for _ in types]
    data = records.joined()
    data = _single_spaced(data, layout.quote) if layout.delimiter == " " else data
    quote = layout.quote.encode()
    if quote and quote in data:
        _require_sound_quotes(records, layout, place)
    padded = (
        layout.delimiter != " "
        and quote
        and re.search(b"[\n" + re.escape(layout.delimiter.encode()) + b"] +" + re.escape(quote), b"\n" + data)
        if quote and quote in data
        else None
    )
    text = dict.fromkeys([*types, *layout.spare], "text")
    # Arrow reads 0x10 as an integer, and with no decimal sign known 1.234 must be refused.
    quick = {
        position: "text"
        if (kind == "int" and (b"x" in data or b"X" in data)) or (kind == "float" and layout.decimal is None)
        else kind
        for position, kind in types.items()
    }
    table = None if padded else _read(data, layout, text | quick, len(records))
    if table is None and not padded and text | quick != text:
        table = _read(data, layout, text, len(records))
    if table is None:
        table = _read(
            _mended(records, layout, place), replace(layout, delimiter=",", quote='"'), text, len(records)
        )
    if table is None:
        raise InputError(
            f"cannot split the rows from {place(0)} on; check {option('delimiter')} and {option('quote')}"
        )
    for position in layout.spare:
        row = pc.index(pc.match_substring_regex(table[str(position)], r"\S"), True).as_py()
        if row >= 0:
            raise InputError(
                f"{place(row)} has a value in cell {position + 1}, which has no column; name it in the header"
            )
    return [_trimmed(table[str(position)]) for position in types]


def _read(data: bytes, layout: Layout, types: Mapping[int, str], rows: int) -> pa.Table | None:
    arrow = {"int": pa.int64(), "float": pa.float64(), "text": pa.binary()}
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=min(len(data) + 1, 2**31 - 1),
                column_names=list(map(str, range(layout.width))),
            ),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char=layout.quote or False,
                newlines_in_values=True,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(
                column_types={str(position): arrow[kind] for position, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=[*MISSING, *layout.missing],
                decimal_point=layout.decimal or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table if table.num_rows == rows else None


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type != pa.binary():
        return column
    try:
        return pc.utf8_trim(column.cast(pa.string()), PADDING)
    except pa.ArrowInvalid:
        return column  # the view names the cell that is not UTF-8


def _single_spaced(data: bytes, quote: str) -> bytes:
    """Rows of cells between runs of blanks, with one space between cells and none around them."""
    raw = np.frombuffer(data, np.uint8)
    blank = (raw == _SPACE) | (raw == _TAB)
    if quote and quote.encode() in data:
        inside = np.logical_xor.accumulate(raw == ord(quote))
        if not inside[raw == _NEWLINE].any():
            blank &= ~inside
    edge = blank | (raw == _NEWLINE)
    drop = blank & np.concatenate([[True], edge[:-1]])
    if not drop.any() and b"\t" not in data and not (blank[:-1] & edge[1:]).any():
        return data
    return np.where(blank, np.uint8(_SPACE), raw)[~drop].tobytes().replace(b" \n", b"\n")


def _require_sound_quotes(records: Records, layout: Layout, place: Callable[[int], str]) -> None:
    """Refuse a stray quote that took in the lines up to the next one."""
    d, q = re.escape(" \t" if layout.delimiter == " " else layout.delimiter), re.escape(layout.quote)
    cell = f" *+(?:{q}(?:[^{q}]++|{q}{q})*+{q}(?: *?)|(?!{q})[^{d}\n]*+)"
    sound = re.compile(f"{cell}(?:[{d}]{cell})*\n".encode())
    following = np.append(records.lines[1:], records.line_count)
    for row in np.flatnonzero(following - records.lines > 1).tolist():
        record = records.data[records.starts[row] : records.ends[row]]
        if record.count(b"\n") > 1 and not sound.fullmatch(record):
            raise unclosed_quote(place(row))


def unclosed_quote(place: str) -> InputError:
    return InputError(
        f"{place} opens a quote that its cell does not close; correct it, or pass {option('quote', '')}"
    )


def _mended(records: Records, layout: Layout, place: Callable[[int], str]) -> bytes:
    """The rows as strict CSV, where they differ from it only in padding and in delimiters at the end."""
    needed = max(set(range(layout.width)) - set(layout.spare)) + 1
    rows = []
    for row, (start, end) in enumerate(zip(records.starts.tolist(), records.ends.tolist(), strict=True)):
        cells = layout.cells(records.data[start : end - 1].decode(errors="surrogateescape"))
        if len(cells) < needed or any(cells[layout.width :]):
            raise InputError(
                f"{place(row)} has {len(cells)} cell(s) where {needed} are expected: {quoted(records.text(row))}; "
                f"correct it, or see the table options delimiter, skip_rows, skip_footer and comment"
            )
        cells = [cell.replace('"', '""') for cell in cells] + [""] * layout.width
        rows.append('"' + '","'.join(cells[: layout.width]) + '"\n')
    return "".join(rows).encode(errors="surrogateescape")
