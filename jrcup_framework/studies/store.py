"""Finished chunks on disk: `chunks/<fingerprint>/<first trial>-<end><stamp>.parquet`. No file is ever changed."""

import re
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import JrcupWarning
from ..io.files import writing


class Store:
    """The rows of one pipeline at one point. `stamp(start, stop)` identifies those trials' input files."""

    def __init__(self, out: Path, key: str, stamp: Callable[[int, int], str]) -> None:
        self._folder, self._key, self._stamp = out / "chunks" / key, key, stamp

    @property
    def identity(self) -> str:
        """It changes when the rows are discarded, so that results from before are then told from the new ones."""
        if not (file := self._folder / "generation").is_file():
            with writing(file) as temporary:
                temporary.write_text(uuid.uuid4().hex[:8])
        return f"{self._key} {file.read_text()}"

    def discard(self) -> None:
        """The chunks are only a cache: finished results are in `trials.parquet`, which is moved aside."""
        if self._folder.exists():
            shutil.rmtree(self._folder.rename(self._folder.with_name(f".{uuid.uuid4().hex}.old")))

    def chunks(self, trials: int) -> Iterator[dict[str, Any]]:
        """The stored rows among the first `trials`, each trial once, by column."""
        found = [(re.fullmatch(r"(\d+)-(\d+)(.*)", file.stem), file) for file in self._folder.glob("*.parquet")]
        reached = 0
        for start, stop, stamp, file in sorted(
            (int(name[1]), int(name[2]), name[3], file) for name, file in found if name
        ):
            first, end = max(start, reached), min(stop, trials)
            if first >= end or stamp != self._stamp(start, stop):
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

    def add(self, columns: Mapping[str, Any]) -> None:
        start, table = int(columns["trial"][0]), pa.table(columns)
        stop = start + len(table)
        with writing(self._folder / f"{start}-{stop}{self._stamp(start, stop)}.parquet") as temporary:
            pq.write_table(table, temporary, use_dictionary=False, write_statistics=False, write_page_checksum=True)
