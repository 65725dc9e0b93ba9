"""PETSc's options database, read and borrowed without leaving a trace."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from firedrake.petsc import PETSc

Entries = dict[str, str | None]


def listing() -> Entries:
    """Every option, by its name in lower case. A value ends at its first space."""
    return {name.lower(): value for name, value in PETSc.Options().getAll().items()}


def peek(names: Collection[str]) -> Entries:
    """The whole values of those options that exist. Looking does not count as using them."""
    database, entries = PETSc.Options(), {}
    for name in names:
        was_used = database.used(name)
        if database.hasName(name):  # `listing` takes a word like -x inside a value for a name.
            entries[name] = database.getString(name) or None
            if not was_used:
                _put(name, entries[name], used=False)
    return entries


def _put(name: str, value: object, *, used: bool) -> None:
    database = PETSc.Options()
    del database[name]  # Only a new entry counts as unused.
    database[name] = value
    if used:
        database.hasName(name)


@contextmanager
def changed(values: Mapping[str, object], hidden: Collection[str]) -> Iterator[None]:
    """Sets some options and hides others during the block. What PETSc adds in it goes too."""
    database, before = PETSc.Options(), listing()
    saved = peek([name for name in (*values, *hidden) if name in before])
    used = {name for name in saved if database.used(name)}
    try:
        for name in saved:
            del database[name]
        for name, value in values.items():
            database[name] = value
        yield
    finally:
        after = listing()
        used |= {name for name in saved if database.used(name)}
        for name in (after.keys() | values.keys()) - before.keys():
            del database[name]
        for name, value in saved.items():
            _put(name, value, used=name in used)
        # Listed anew, since a word like -x inside a restored value is no option to put back.
        for name in before.keys() - listing().keys():
            _put(name, before[name], used=True)  # PETSc renames a deprecated option.
