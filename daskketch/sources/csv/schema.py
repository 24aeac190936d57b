"""Settles the type of each column from the first values that it has."""

from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from daskketch.errors import SketchError, suggest
from daskketch.sources.base import Kind
from daskketch.sources.catalog.formats import spread
from daskketch.sources.csv.columns import KINDS, ColumnType, guess_type
from daskketch.sources.csv.file import Cells, CsvFile
from daskketch.sources.csv.layout import Layout
from daskketch.sources.csv.options import CsvOptions
from daskketch.sources.csv.reader import Split
from daskketch.sources.stores.storage import Storage

# A column with no value in this much data is taken for numbers; text found later is an error naming the fix.
SEARCHED_BYTES = 1 << 29
_COST_OF_A_FILE = 1 << 20
_SPREAD = 8
_COLUMNS_AT_ONCE = 4096  # the parser takes several kilobytes for each


class CsvSchema(Mapping[str, Kind]):
    """The columns of the first file. A type is worked out when it is first asked for."""

    def __init__(self, splits: Sequence[Split], storage: Storage, options: CsvOptions) -> None:
        self._splits, self._storage, self._options = splits, storage, options
        self.layout, self._url = self._first_layout()
        for name in options.named_columns():
            if name not in self:
                raise SketchError(
                    f"csv= names the column {name!r}, which {self._url} lacks.{suggest(name, self)}"
                )
        self._types = {name: ColumnType(stated) for name, stated in options.types.items()}
        self._unexamined: dict[str, pa.Array] = {}
        self._parsed: set[int] = set()
        self._searched: dict[str, bool] = {}  # for a column with no value, whether all the data were seen

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.positions)

    def __len__(self) -> int:
        return len(self.layout.positions)

    def __contains__(self, name: object) -> bool:
        return name in self.layout.positions

    def __getitem__(self, name: str) -> Kind:
        dtype = self.type_of(name)
        return Kind.UNKNOWN if self._searched.get(name) and name not in self._types else KINDS[dtype.name]

    def type_of(self, name: str) -> ColumnType:
        if name not in self:
            raise KeyError(name)
        if name not in self._types:
            self._examine_first_block(name)
        if name not in self._types and name not in self._searched and len(self.layout.positions[name]) == 1:
            self._search()
        return self._types.get(name, ColumnType("number"))

    def _first_layout(self) -> tuple[Layout, str]:
        for split in self._splits:
            if split.start == 0 and (layout := self._file(split).layout()):
                return layout, split.file.url
        others = ", like every other file" * (len(self._splits) > 1)
        raise SketchError(
            f"{self._splits[0].file.url} is empty{others}: no header and no rows. Export it again."
        )

    def _examine_first_block(self, name: str) -> None:
        batch = self.layout.positions[name][0] // _COLUMNS_AT_ONCE
        if batch not in self._parsed:
            self._parsed.add(batch)
            names = self.layout.names[batch * _COLUMNS_AT_ONCE : (batch + 1) * _COLUMNS_AT_ONCE]
            cells = next(self._blocks(self._splits[0], names), None)
            self._unexamined |= {} if cells is None else cells.columns
        if name in self._unexamined:
            self._guess(name, self._unexamined.pop(name))

    def _search(self) -> None:
        """Look further for all the columns that have had no value yet: far and wide first, then in order."""
        for name in list(self._unexamined):
            self._examine_first_block(name)
        glimpses = [(split, 1) for split in spread(self._splits, _SPREAD)[1:]]
        spent = 0
        for split, most_blocks in glimpses + [(split, 0) for split in self._splits]:
            spent += _COST_OF_A_FILE
            for count, cells in enumerate(self._blocks(split, self._untyped()), 1):
                for name in self._untyped():
                    if name in cells.columns:
                        self._guess(name, cells.columns[name])
                spent += len(cells.block.data)
                if count == most_blocks or spent > SEARCHED_BYTES or not self._untyped():
                    break
            if spent > SEARCHED_BYTES or not self._untyped():
                break
        self._searched |= dict.fromkeys(self._untyped(), spent <= SEARCHED_BYTES)

    def _untyped(self) -> list[str]:
        return [
            name
            for name, at in self.layout.positions.items()
            if at[0] // _COLUMNS_AT_ONCE in self._parsed
            and len(at) == 1
            and name not in self._types
            and name not in self._searched
        ]

    def _guess(self, name: str, cells: pa.Array) -> None:
        if dtype := guess_type(cells, self._options.missing_in(name), self._options.date_format):
            self._types[name] = dtype

    def _blocks(self, split: Split, names: list[str]) -> Iterator[Cells]:
        """Those of `names` that the file has: it is for the pass to refuse the lack of a column in use."""
        file = self._file(split)
        if layout := self.layout if split.file.url == self._url else file.layout():
            present = [name for name in names if len(layout.positions.get(name, ())) == 1]
            yield from file.read(split.start, split.end, present, known=layout)

    def _file(self, split: Split) -> CsvFile:
        return CsvFile(split.file, self._storage, self._options)
