"""Tells a document's format by its first bytes, and opens those that hold a table."""

import re
from collections.abc import Callable, Mapping
from typing import Literal
from urllib.parse import unquote

from despd_stream.sources.files.errors import WrongKindError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.delimited import DelimitedTable
from despd_stream.sources.files.formats.json_rows import price_test
from despd_stream.sources.files.formats.json_tables import JsonTable
from despd_stream.sources.files.formats.tables import ParquetTable, TextTable, WiderTable

Format = Literal["dbn", "events", "json", "parquet", "delimited"]

_JSON = re.compile(r"^\s*(?:\{\s*(?:[\"}]|$)|\[\s*(?:[{\]]|\[\s*\{|$))", re.MULTILINE)
_EVENT = re.compile(r'"type"\s*:\s*"(?:quote|underlying|settlement|heartbeat)"')
_WRAPPED = re.compile(r":\s*\[\s*\{[^{}]*$")
_RESULT = re.compile(r'(?=.*"v"\s*:)(?=.*"id"\s*:)(?=.*"as_of"\s*:)')
_OTHER_KINDS = {
    rb"\s*<": "a web page or XML, which often means that a download failed",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"7z\xbc\xaf|Rar!|(?s:.{257}ustar)": "an archive that must be unpacked first",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
_PARTITION = re.compile(r"([^/\\=]+)=([^/\\]*)(?=[/\\])")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def format_of(document: Document) -> Format:
    """Detect and return a document's format. Raises WrongKindError for a kind of file that cannot hold quotes."""
    start = document.read(512)
    if start.startswith(b"PAR1"):
        return "parquet"
    if re.match(rb"DBN[\x01-\x08]", start):
        return "dbn"
    for pattern, kind in _OTHER_KINDS.items():
        if re.match(pattern, start):
            raise WrongKindError(f"{document.name}: is not a table but {kind}")
    head = document.head()
    # A few lines, as the first may be a comment.
    if not _JSON.search("\n".join(head.lstrip().split("\n", 4)[:4])):
        return "delimited"
    if _RESULT.match(head):
        raise WrongKindError(f"{document.name}: holds results, not quotes; open it with despd view or despd report")
    event = _EVENT.search(head) if '"ts"' in head else None
    return "events" if event and not _WRAPPED.search(head, 0, event.start()) else "json"


def open_table(
    document: Document, is_known: Callable[[str], bool], columns: Mapping[str, str] | None = None
) -> TextTable:
    """Open a document as a table. Folders named `name=value` in its path add columns.

    `is_known` tells the column names by which the header is found, and `columns` holds the `--column` pairs.
    """
    table: TextTable
    match format_of(document):
        case "parquet":
            table = ParquetTable(document)
        case "json":
            table = JsonTable(document, price_test(columns or {}))
        case "delimited":
            table = DelimitedTable(document, is_known)
        case _:
            raise WrongKindError(f"{document.name}: holds ticks, where a table is expected")
    partitions = {
        unquote(name): unquote(value).replace(_NO_PARTITION, "")
        for name, value in _PARTITION.findall(document.name)
        if unquote(name) not in table.header
    }
    return WiderTable(table, partitions) if partitions else table
