"""Finished chunks on disk: `chunks/<fingerprint>/<first trial>-<end>.parquet`. No file is ever changed."""

import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import JrcupWarning
from ..io.files import writing


def stored_chunks(out: Path, key: str, trials: int) -> Iterator[dict[str, Any]]:
    """The stored rows among the first `trials`, each trial once, by column."""
    found = [(re.fullmatch(r"(\d+)-(\d+)", file.stem), file) for file in (out / "chunks" / key).glob("*.parquet")]
    reached = 0
    for start, stop, file in sorted((int(name[1]), int(name[2]), file) for name, file in found if name):
        first, end = max(start, reached), min(stop, trials)
        if first >= end:
            continue
        try:
            table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
            if table["trial"].to_pylist() != list(range(start, stop)):
                raise ValueError("it holds other trials than its name says")
        except (OSError, ValueError, KeyError, pa.ArrowException) as error:
            warnings.warn(f"{file} is damaged ({error}), so its trials run again", JrcupWarning, stacklevel=2)
            continue
        yield {name: table[name].to_numpy()[first - start : end - start] for name in table.column_names}
        reached = end


def store_chunk(out: Path, key: str, columns: Mapping[str, Any]) -> None:
    start, table = columns["trial"][0], pa.table(columns)
    with writing(out / "chunks" / key / f"{start}-{start + len(table)}.parquet") as temporary:
        pq.write_table(table, temporary, use_dictionary=False, write_statistics=False, write_page_checksum=True)
