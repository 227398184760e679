"""Rank 0's check that all agents' files describe one problem."""

from collections import defaultdict
from collections.abc import Iterator

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import class_name, listed, name_key, quoted, to_number
from rgf_mpi.readers.data.levels import LevelNames, sorted_levels
from rgf_mpi.readers.data.options import DataOptions, check_size
from rgf_mpi.readers.data.table import Layout, Schema


def reconcile(schemas: list[Schema], options: DataOptions, own: Schema | None = None) -> Layout:
    """One meaning for the columns and classes of all agents, whose schemas come in rank order.

    Under privacy these hold only digests. Once they agree, rank 0's `own` outline gives the names.
    """
    if len({schema.shared_rows for schema in schemas}) > 1:
        raise InputError(
            f"the agents should share {schemas[0].path}, but do not find the same rows in it. For a file of "
            "its own at each site, give --data a name with {rank} in it, or all the files' names."
        )
    filled = _filled(schemas)
    for other in filled[1:]:
        _check_same_columns(filled[0], other)
    filled = [own] if own and options.private else filled
    first, notes, levels = filled[0], _notes(schemas), _united_levels(filled)
    dim, first_index = _sparse_shape(filled, options) if first.sparse else (first.dim, 1)
    dim += sum(len(names) - 2 for names in levels if names)
    if options.dim not in (None, dim):
        raise InputError(f"--dim is {options.dim}, but {first.path} has {dim} features. Leave --dim out.")
    if not dim:
        raise InputError(f"no feature of {_files(filled)} has more than one level. Check the columns.")
    check_size(first.path, 0, dim)
    if first_index == 0:
        notes.append("LIBSVM index 0 occurs, so features count from 0 for every agent")
    notes += _column_notes(first, levels, options)
    signs = None
    if options.classify:
        *others, positive = _classes(filled, options)
        rest = f"class {quoted(others[0])} is" if len(others) == 1 else f"the classes {listed(others)} are"
        notes.append(f"class {quoted(positive)} is +1 and {rest if others else 'any other is'} -1")
        signs = (others[0] if len(others) == 1 else f"not {positive}", positive)
    if options.private:
        notes.append("under differential privacy, rows with missing values are left out and not counted")
    names = first.feature_names
    if names and levels:
        suffixes = ([f"={level}" for level in one[1:]] if one else [""] for one in levels)
        names = tuple(name + suffix for name, some in zip(names, suffixes, strict=True) for suffix in some)
    return Layout(dim, names, signs, tuple(notes), first_index, first.feature_names, levels)


def _filled(schemas: list[Schema]) -> list[Schema]:
    if filled := [schema for schema in schemas if not schema.empty]:
        return filled
    if any(schema.dropped_rows for schema in schemas):
        raise InputError(
            f"every row of {_files(schemas)} has a missing value. "
            "Leave out the columns that have most of them with --drop-columns."
        )
    raise InputError(f"there are no rows of data in {_files(schemas)}. Check --data.")


def _feature(schema: Schema, position: int) -> str:
    return (
        f"column {quoted(schema.feature_names[position])}"
        if schema.feature_names
        else f"feature {position + 1}"
    )


def _united_levels(filled: list[Schema]) -> LevelNames:
    if not any(schema.levels for schema in filled):
        return ()
    first, united = filled[0], []
    sites = [[one.levels[c] if one.levels else () for c in one.order(first.feature_names)] for one in filled]
    for position, by_site in enumerate(zip(*sites, strict=True)):
        names = sorted_levels(name for site in by_site for name in site)
        if names and not all(by_site):
            raise InputError(
                f"{_feature(first, position)} holds numbers in {filled[by_site.index(())].path}, but words "
                "in another file. Write it alike in all, or declare its levels with --levels."
            )
        if position not in first.declared and len(set(map(name_key, names))) < len(names):
            raise InputError(
                f"{_feature(first, position)} has levels that differ only in case: {listed(list(names))}. "
                "Spell them alike or, if they do differ, declare them with --levels."
            )
        united.append(names)
    return tuple(united)


def _column_notes(first: Schema, levels: LevelNames, options: DataOptions) -> Iterator[str]:
    if options.label is None and first.label_name is not None:
        yield f"the label is the last column, {quoted(first.label_name)}; --label chooses another"
    for name in first.feature_names or ():
        if name_key(name) in ("id", "index"):
            yield f"column {quoted(name)} is used as a feature; --drop-columns leaves it out"
    for position, names in enumerate(levels):
        if names:
            rest = f"a column of 0 and 1 for {listed(list(names[1:]))}" if names[1:] else "no other level"
            coding = f"{quoted(names[0])} as its reference and {rest}"
            yield f"{_feature(first, position)} is nominal, with {coding}"


def _check_same_columns(first: Schema, other: Schema) -> None:
    both = f"{first.path} and {other.path}"
    if first.sparse != other.sparse:
        raise InputError(f"only one of {both} is in LIBSVM format. Save them all in one format.")
    if (first.label_name is None, first.header_digest) != (other.label_name is None, other.header_digest):
        raise InputError(
            f"{both} have different headers, or only one of them has a header. Give every file a header, "
            "or none. A header with numbers in it must be the same in every file. Under differential "
            "privacy, so must be the columns' names and levels."
        )
    if first.feature_names is not None and other.feature_names is not None:
        if name_key(first.label_name or "") != name_key(other.label_name or ""):
            raise InputError(
                f"the label is column {first.label_name!r} in {first.path}, but {other.label_name!r} in "
                f"{other.path}. Give it one name in every file, and choose it with --label NAME."
            )
        _check_same_names(first.feature_names, other.feature_names, both)
    elif not first.sparse and first.dim != other.dim:
        raise InputError(
            f"{first.path} has {first.dim} features, but {other.path} has {other.dim}. "
            "Give every file the same columns."
        )


def _check_same_names(first: tuple[str, ...], other: tuple[str, ...], both: str) -> None:
    first_keys, other_keys = list(map(name_key, first)), list(map(name_key, other))
    if first_keys == other_keys:
        return
    common = set(first_keys) & set(other_keys)
    if lone := [name for name in first + other if name_key(name) not in common]:
        raise InputError(
            f"{both} have different columns: only one of them has {listed(lone)}. "
            "Give every file the same column names."
        )
    if not len(first) == len(other) == len(common):
        raise InputError(
            f"the columns of {both} differ in order and cannot be matched, because a name is repeated. "
            "Give every column its own name."
        )


def _sparse_shape(filled: list[Schema], options: DataOptions) -> tuple[int, int]:
    """The number of features of LIBSVM files, and the index of the first."""
    widest = max(filled, key=lambda schema: schema.dim)
    from_zero = max((s for s in filled if s.uses_index_zero), key=lambda schema: schema.dim, default=None)
    first_index = 0 if from_zero else 1
    needed = widest.dim + 1 - first_index
    if needed == 0:
        raise InputError(
            f"{widest.path} has only one column. Data needs features and a label, "
            "separated by commas, semicolons, tabs or blanks."
        )
    if from_zero and from_zero.dim + 1 == widest.dim and (options.dim or 0) < needed:
        raise InputError(
            f"{from_zero.path} counts features from 0, but {widest.path} seems to count from 1. "
            f"Number them alike, or give --dim {needed} if both count from 0."
        )
    if options.dim is not None and options.dim < needed:
        raise InputError(f"--dim is {options.dim}, but {widest.path} has {needed} features. Raise --dim.")
    return options.dim or needed, first_index


def _classes(filled: list[Schema], options: DataOptions) -> list[str]:
    """All classes that are known, with that of +1 last."""
    if options.private:
        return [class_name(options.positive or "1")]
    names: dict[str, str] = {}
    for schema in filled:
        earlier = list(names.values())
        for name in schema.classes:
            names.setdefault(name_key(name), name)
        if len(names) > 2 and options.positive is None:
            raise InputError(
                f"{schema.path} has the labels {listed(list(schema.classes))}, but the files before it have "
                f"{listed(earlier)}. Use the same two labels in every file, or set one class against "
                "the rest with --positive CLASS."
            )
    if len(names) == 1:
        raise InputError(
            f"every row of {_files(filled)} has the label {listed(list(names.values()))}, but this problem "
            "needs two classes. Choose the column of labels with --label."
        )
    ordered = sorted(names.values(), key=_class_order)
    wanted = name_key(ordered[-1] if options.positive is None else class_name(options.positive))
    if wanted not in names:
        raise InputError(f"--positive {options.positive} is not a class. Choose from: {listed(ordered)}.")
    return sorted(ordered, key=lambda name: name_key(name) == wanted)


def _class_order(name: str) -> tuple[bool, float, str]:
    # In the alphabet "+" comes before "-", which nobody means.
    value = {"+": 1.0, "-": -1.0}.get(name, to_number(name))
    return value is None, value or 0.0, name_key(name)


def _notes(schemas: list[Schema]) -> list[str]:
    sources = defaultdict(list)
    for schema in schemas:
        for note in schema.notes:
            sources[note].append(schema)
    notes = [f"{_files(group)}: {note}" for note, group in sources.items()]
    if dropped := sum(schema.dropped_rows for schema in schemas):
        notes.append(f"dropped {dropped:,} {'row' if dropped == 1 else 'rows'} with missing values")
    if empty := sum(schema.empty for schema in schemas):
        notes.append(f"agents that have no rows and only relay: {empty} of {len(schemas)}")
    return notes


def _files(schemas: list[Schema]) -> str:
    others = len({schema.path for schema in schemas}) - 1
    return schemas[0].path + (f" and {others} other {'file' if others == 1 else 'files'}" if others else "")
