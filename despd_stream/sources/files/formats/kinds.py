"""Tells a document's format by its first bytes."""

import re
from collections.abc import Callable

from despd_stream.sources.files.errors import WrongKindError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.delimited import DelimitedTable
from despd_stream.sources.files.formats.tables import Table, parquet_table

_JSON = re.compile(rb"^\s*(?:\{\s*(?:[\"}]|$)|\[\s*[{\]])", re.MULTILINE)
_PARQUET = b"PAR1"
_OTHER_KINDS = {
    rb"\s*<": "a web page or XML, as a failed download leaves",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257}ustar)": "an archive that must be unpacked first",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}


def is_json(document: Document) -> bool:
    """Look at a few lines, as the first may be a comment."""
    first_lines = next(document.blocks(4096), b"").split(b"\n", 4)[:4]
    return document.read(4) != _PARQUET and bool(_JSON.search(b"\n".join(first_lines)))


def open_table(document: Document, is_known: Callable[[str], bool]) -> Table:
    """`is_known` tells the column names by which the header is found."""
    start = document.read(512)
    if start.startswith(_PARQUET):
        return parquet_table(document)
    for pattern, kind in _OTHER_KINDS.items():
        if re.match(pattern, start):
            raise WrongKindError(f"{document.name}: is not a table but {kind}")
    return DelimitedTable(document, is_known)
