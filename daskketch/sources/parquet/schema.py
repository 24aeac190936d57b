"""The columns of a dataset, from as few footers as will do."""

from collections.abc import Iterator, Mapping, Sequence

from daskketch.sources.base import Input, Kind, kind_of
from daskketch.sources.catalog.formats import spread
from daskketch.sources.parquet.footer import Footer
from daskketch.sources.parquet.footers import Footers

_PROBES = 64


class DatasetSchema(Mapping[str, Kind]):
    """The columns of the first and the last file that have rows.

    A column that is all null in both is looked up in further files, and only when it is asked for.
    """

    def __init__(self, files: Sequence[Input], footers: Footers) -> None:
        self._files, self._footers = files, footers
        self._kinds: dict[str, Kind] = {}
        self._unsettled: set[str] = set()
        self._probed = False
        self.typed_by: dict[str, str] = {}  # for each column, the file that its kind was taken from
        self.zones: dict[str, str] = {}  # for each column of times with a zone, its zone in that file
        self.index_columns: set[str] = set()
        self.lost_orders: set[str] = set()

        ends = list(footers.each(spread(files, 2)))
        footers.expect(ends)
        ends[0] = self._with_rows(ends[0], files[1:])
        if ends[0].nrows:
            ends[-1] = self._with_rows(ends[-1], files[-2::-1])
        for footer in ends:
            self.index_columns |= footer.index_columns()
            self.lost_orders |= footer.lost_orders()
            self._unsettled |= footer.types.keys() - self._kinds.keys()
            self._kinds |= {name: Kind.UNKNOWN for name in footer.types if name not in self._kinds}
            self._learn(footer)

    def _with_rows(self, footer: Footer, others: Sequence[Input]) -> Footer:
        if footer.nrows:
            return footer
        return next((other for other in self._footers.each(others) if other.nrows), footer)

    def _learn(self, footer: Footer) -> None:
        for name in self._unsettled & footer.types.keys():
            blank = footer.is_blank(name)
            if not blank or self._kinds[name] is Kind.UNKNOWN:
                self._kinds[name] = kind_of(footer.types[name])
                self.typed_by[name] = footer.file.url
                if zone := getattr(footer.types[name], "tz", None):
                    self.zones[name] = zone
            if not blank:
                self._unsettled.remove(name)

    def _search(self, name: str, files: Sequence[Input]) -> None:
        for footer in self._footers.each(files):
            self._learn(footer)
            if name not in self._unsettled:
                return

    def __getitem__(self, name: str) -> Kind:
        if name in self._unsettled and not self._probed:
            self._search(name, spread(self._files, _PROBES))
            self._probed = name in self._unsettled
        if name in self._unsettled and self._kinds[name] is Kind.UNKNOWN and len(self._files) > _PROBES:
            self._search(name, self._files)
            if name in self._unsettled:  # every file has been seen
                self._unsettled.clear()
        return self._kinds[name]

    def __contains__(self, name: object) -> bool:
        return name in self._kinds

    def __iter__(self) -> Iterator[str]:
        return iter(self._kinds)

    def __len__(self) -> int:
        return len(self._kinds)
