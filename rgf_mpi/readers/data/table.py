"""One agent's rows, what it tells rank 0 about them, and what it hears back."""

import hashlib
import math
import zlib
from array import array
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import Ranks, shorten
from rgf_mpi.core.types import Array
from rgf_mpi.readers.cells import class_name, is_number, listed, name_key, quoted, unquoted
from rgf_mpi.readers.data.levels import LevelNames, Levels
from rgf_mpi.readers.data.options import MAX_CLASSES, DataOptions, check_size

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_DIGEST_DIGITS = 8  # enough to notice different headers, and too few to recover a row from
_MOST_SHOWN_AGENTS = 16


class Schema(NamedTuple):
    """All that leaves an agent about its file."""

    path: str
    dim: int = 0  # of a LIBSVM file, its highest index
    feature_names: tuple[str, ...] | None = None
    label_name: str | None = None
    # Stands in for names that could be a row of data: those with numbers among them, and all under privacy.
    header_digest: str | None = None
    sparse: bool = False
    declared: tuple[int, ...] = ()  # the features whose levels are declared
    levels: LevelNames = ()
    # The rest depends on the records. Under differential privacy it keeps these defaults.
    empty: bool = False
    uses_index_zero: bool = False
    classes: tuple[str, ...] = ()
    dropped_rows: int = 0
    shared_rows: int | None = None  # of a file that all agents read
    notes: tuple[str, ...] = ()

    def order(self, names: tuple[str, ...] | None) -> list[int]:
        """Where the features of these names stand in this file."""
        own, wanted = (list(map(name_key, one or ())) for one in (self.feature_names, names))
        position = {name: column for column, name in enumerate(own)}
        return list(range(self.dim)) if own == wanted else [position[name] for name in wanted]


class Layout(NamedTuple):
    """The meaning that all agents give to their columns and labels."""

    dim: int
    feature_names: tuple[str, ...] | None
    classes: tuple[str, str] | None  # of -1, then of +1
    notes: tuple[str, ...]
    first_index: int = 1  # of LIBSVM files
    # Of the files' own columns, in which a nominal feature is still one.
    column_names: tuple[str, ...] | None = None
    levels: LevelNames = ()


def _digest(names: object) -> str:
    return hashlib.sha256(repr(names).encode()).hexdigest()[:_DIGEST_DIGITS]


class SparseRows(NamedTuple):
    lengths: "array[int]"
    indices: "array[int]"
    values: "array[float]"


class Table:
    """This agent's share of a file's rows, in the order and with the class names of that file."""

    def __init__(self, path: str, rank: int, size: int, options: DataOptions) -> None:
        """`size` agents share the file, and this one has that `rank` among them."""
        self.path, self.options, self._rank, self._size = path, options, rank, size
        self.features: array[float] | SparseRows = array("d")
        self.labels = array("d")  # targets, or places in the list of classes
        self.notes: list[str] = []
        self.columns = Schema(path)
        self.levels: dict[int, Levels] = {}  # by the feature's position
        self.uses_index_zero = False
        self.usable_rows = self.dropped_rows = 0
        self._classes: list[str] = []
        self._places: dict[str, int] = {}
        # For each class that occurs in a usable row, how many of its rows each agent has.
        self._dealt: dict[int, Ranks] = {}

    def label(self, cell: str, decimal: str = ".", *, is_gap: bool | None = None) -> float:
        """The place of a label in the list of classes, or NaN if it is missing."""
        if self.options.is_class_gap(unquoted(cell), decimal) if is_gap is None else is_gap:
            return math.nan
        name = class_name(cell, decimal)
        if self._places.setdefault(name_key(name), len(self._classes)) == len(self._classes):
            self._classes.append(name)
        return self._places[name_key(name)]

    def name_columns(self, names: list[str]) -> None:
        """Of the features, and then of the label."""
        if any(map(is_number, names)):
            self.columns = Schema(self.path, len(names) - 1, header_digest=_digest(names))
        else:
            self.columns = Schema(self.path, len(names) - 1, tuple(names[:-1]), names[-1])

    def deal(self, rows: Array, where: Callable[[int, int], str]) -> Ranks:
        """Deal out rows with the label last and NaN for a missing cell. Return those that fall to this agent.

        Their labels are kept. `where` says where a row and a column stand in the file.
        """
        usable, complete = np.arange(len(rows)), rows
        if not np.isfinite(rows).all():
            self._refuse_gaps(rows, where)
            usable = usable[np.isfinite(rows).all(axis=1)]
            complete = rows[usable]
        mine: Ranks = usable[self._owners(complete, lambda row: where(usable[row], -1)) == self._rank]
        for feature, levels in self.levels.items():
            levels.used.update(map(int, np.unique(complete[:, feature])))
        self.usable_rows += len(usable)
        self.dropped_rows += len(rows) - len(usable)
        self.labels.frombytes(rows[mine, -1].tobytes())
        return mine

    def add(self, rows: Array, where: Callable[[int, int], str]) -> None:
        """Deal out dense rows, and keep the features too."""
        assert isinstance(self.features, array)
        if codes := [code for code in self.options.missing if not isinstance(code, str)]:
            is_code = np.isin(rows, codes)
            is_code[:, [*self.levels, *[-1] * self.options.classify]] = False  # These hold places in lists.
            rows[is_code] = math.nan
        self.features.frombytes(rows[self.deal(rows, where), :-1].tobytes())
        check_size(self.path, len(self.labels), rows.shape[1] - 1)

    def _refuse_gaps(self, rows: Array, where: Callable[[int, int], str]) -> None:
        refused = np.isinf(rows) if self.options.drop_missing else ~np.isfinite(rows)
        if refused.any() and not self.options.private:
            row, column = np.argwhere(refused)[0]
            cause = "missing. Fill it in, or leave such rows out with --drop-missing"
            cause = "infinite. Correct it, or remove the row" if np.isinf(rows[row, column]) else cause
            raise InputError(f"{self.path}, {where(row, column)}: the value is {cause}.")

    def _owners(self, rows: Array, where: Callable[[int], str]) -> Ranks:
        owners, hashes = (self.usable_rows + np.arange(len(rows))) % self._size, None
        if self.options.private and self._size > 1:
            # Dealt in turn, one record more would move all later ones to other agents.
            hashes = np.array([zlib.crc32(row.tobytes()) for row in rows[:, :-1]]) / 2**32
            owners = (hashes * self._size).astype(np.int64)
        for place in map(int, dict.fromkeys(rows[:, -1].tolist())) if self.options.classify else ():
            chosen = np.flatnonzero(rows[:, -1] == place)
            if place not in self._dealt:
                self._admit_class(place, partial(where, chosen[0]))
            if self.options.split_by_label is not None:
                # Multiples of the golden ratio fill [0, 1) evenly, so the counts follow the shares closely.
                evenly = (self._dealt[place].sum() + 1 + np.arange(len(chosen))) * _GOLDEN_RATIO % 1
                points = evenly if hashes is None else hashes[chosen]
                owners[chosen] = np.searchsorted(self._shares(place).cumsum()[:-1], points, side="right")
            self._dealt[place] += np.bincount(owners[chosen], minlength=self._size)
        return owners

    def _shares(self, place: int) -> Array:
        """The agents' shares of a class. They follow from its name, and not from the order of the rows."""
        name = zlib.crc32(name_key(self._classes[place]).encode())
        generator = np.random.default_rng([abs(self.options.seed or 0), name])
        return generator.dirichlet(np.full(self._size, self.options.split_by_label))

    def _admit_class(self, place: int, where: Callable[[], str]) -> None:
        self._dealt[place] = np.zeros(self._size, np.int64)
        classes, options = [self._classes[known] for known in self._dealt], self.options
        cure = "choose the column with --label, or use a regression: --problem least-squares."
        if options.positive is not None:
            if len(classes) > MAX_CLASSES and not options.private:
                raise InputError(f"{self.path} has more than {MAX_CLASSES} classes. Either {cure}")
        elif len(classes) > 2 or (options.private and classes[-1] not in ("-1", "0", "1")):
            # Numbers may be the targets of a regression, which stay with their agent.
            names = "" if any(map(is_number, classes)) else f" ({listed(classes)})"
            raise InputError(
                f"{self.path}, {where()}: a third class{names}, but this problem needs two. Correct a wrong "
                f"label; set one of several classes against the rest with --positive CLASS; {cure}"
            )

    def outline(self) -> Schema:
        """The columns with their names and levels."""
        levels = [self.levels[c].names() if c in self.levels else () for c in range(self.columns.dim)]
        declared = tuple(feature for feature, one in self.levels.items() if one.declared)
        return self.columns._replace(declared=declared, levels=tuple(levels) if self.levels else ())

    def schema(self) -> Schema:
        outline = self.outline()
        if self.options.private:
            names = list(map(name_key, outline.feature_names or ()))
            columns = list(zip_longest(names, outline.levels))
            # Distinct names may come in any order.
            columns = sorted(columns) if len(set(names)) == outline.dim else columns
            digest = _digest([columns, name_key(outline.label_name or ""), outline.header_digest])
            return Schema(self.path, outline.dim, header_digest=digest, sparse=outline.sparse)
        notes = list(self.notes)
        for place, counts in self._dealt.items() if self.options.split_by_label else ():
            shown = shorten(list(map(str, counts)), most=_MOST_SHOWN_AGENTS)
            notes.append(f"the agents' rows of class {quoted(self._classes[place])}: {shown}")
        return outline._replace(
            empty=not self.labels,
            uses_index_zero=self.uses_index_zero,
            classes=tuple(self._classes[place] for place in self._dealt),
            # All agents see the dropped rows of a shared file, so only the first reports them.
            dropped_rows=self.dropped_rows if self._rank == 0 else 0,
            shared_rows=self.usable_rows if self._size > 1 else None,
            notes=tuple(notes),
        )

    def arrange(self, layout: Layout) -> tuple[Array, Array]:
        """The dense features and the labels, as all agents have agreed to read them."""
        count, labels = len(self.labels), np.array(self.labels)
        if not count:
            return np.zeros((0, layout.dim)), labels
        if layout.classes is not None:
            labels = np.where(labels == self._places.get(name_key(layout.classes[1])), 1.0, -1.0)
        check_size(self.path, count, layout.dim)
        if isinstance(self.features, SparseRows):
            lengths, indices, values = map(np.asarray, self.features)
            features: Array = np.zeros((count, layout.dim))
            features[np.repeat(np.arange(count), lengths), indices - layout.first_index] = values
            return features, labels
        features = np.asarray(self.features).reshape(count, self.columns.dim)
        order = self.columns.order(layout.column_names)
        if not layout.levels:
            return features if order == sorted(order) else features.take(order, axis=1), labels
        columns = []
        for feature, names in zip(order, layout.levels, strict=True):
            places = [self.levels[feature].places.get(name, math.nan) for name in names[1:]]
            columns.append(features[:, [feature]] == places if names else features[:, [feature]])
        return np.ascontiguousarray(np.hstack(columns), float), labels
