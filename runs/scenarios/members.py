"""consumers.csv and suppliers.csv."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.errors import InputError, listing
from dermarket.market.response.members import (
    DayTerms,
    Members,
    ProgramTerms,
    Register,
    SupplyTerms,
)
from dermarket.market.settings import LARGEST
from dermarket.market.streams import stream
from dermarket.runs.readers.files import TABLE_KEYS, read_bytes, settings_of
from dermarket.runs.readers.tables import Column, Table, read_table

_MOST_MEMBERS = 5_000_000
_WEIGHTS = (0.5, 1.5)  # the range of the weights by which a row with a count is split

_WHO = [
    Column("id", text=True, unique=True),
    Column("type", text=True, default=""),
    Column("profile", text=True, default=""),
]
_CONSUMER = [
    *_WHO,
    Column("count", default=1.0, minimum=1.0, maximum=_MOST_MEMBERS),
    Column("load_kw"),
]
PROGRAM_COLUMNS = [
    *_CONSUMER,
    Column("price_per_kwh"),
    Column("idr_kw", default=0.0),
    Column("idr_price_per_kwh", default=math.nan),
    Column("rtp_kw", default=0.0),
    Column("elasticity", default=math.nan, maximum=100.0),
    Column("joint_kw", default=LARGEST),
    Column("max_rise_per_kwh", default=LARGEST),
]
DAY_COLUMNS = [
    *_CONSUMER,
    Column("reduction_share", default=0.0, maximum=1.0),
    Column("reduction_price_per_kwh", default=math.nan),
    Column("curtailment_share", default=0.0, maximum=1.0),
    Column("curtailment_price_per_kwh", default=math.nan),
    Column("shift_out_share", default=0.0, maximum=1.0),
    Column("shift_in_share", default=math.nan),
    Column("shift_price_per_kwh", default=0.0),
]
SUPPLIER_COLUMNS = [
    *_WHO,
    Column("capacity_kw"),
    Column("price_per_kwh"),
    Column("additional_kw", default=0.0),
    Column("additional_price_per_kwh", default=math.nan),
]


class MemberRows(NamedTuple):
    """A file of consumers or suppliers, before its profile names are looked up."""

    register: Register
    id_set: frozenset[str]
    terms: Any
    profiles: list[str]  # the distinct names, with "" for none
    profile_of: Ints
    note: str

    def members(self, terms: Any, shares: Mapping[str, Floats], periods: int) -> Members:
        """Return the members with those `terms`, given each profile's shares."""
        columns = [shares[name] if name else np.ones(periods) for name in self.profiles]
        return Members(self.register, terms, self.profile_of, np.reshape(columns, (-1, periods)).T)


def _program_terms(table: Table) -> ProgramTerms:
    in_rtp = table["rtp_kw"] > 0
    for name, least in (("elasticity", 1e-4), ("price_per_kwh", 1e-6)):
        problem = f"a consumer with rtp_kw needs a value of at least {least:g} here. Give one."
        _refuse(table, in_rtp & ~(table[name] >= least), name, problem)
    return ProgramTerms(
        table["load_kw"],
        table["price_per_kwh"],
        table["idr_kw"],
        _price_of(table, "idr_kw", "idr_price_per_kwh"),
        table["rtp_kw"],
        np.where(in_rtp, table["elasticity"], 0.0),
        table["joint_kw"],
        np.ones(len(table)),
        table["max_rise_per_kwh"],
    )


def _day_terms(table: Table) -> DayTerms:
    out_share, in_share = table["shift_out_share"], table["shift_in_share"]
    given = table["reduction_share"] + table["curtailment_share"] + out_share
    problem = "reduction, curtailment and shifting add up to more than the load. Lower a share."
    _refuse(table, given > 1 + 1e-12, "reduction_share", problem)
    return DayTerms(
        table["load_kw"],
        table["reduction_share"],
        _price_of(table, "reduction_share", "reduction_price_per_kwh"),
        table["curtailment_share"],
        _price_of(table, "curtailment_share", "curtailment_price_per_kwh"),
        out_share,
        np.where(np.isnan(in_share), out_share, in_share),
        table["shift_price_per_kwh"],
    )


def _supply_terms(table: Table) -> SupplyTerms:
    return SupplyTerms(
        table["capacity_kw"],
        table["price_per_kwh"],
        table["additional_kw"],
        _price_of(table, "additional_kw", "additional_price_per_kwh"),
    )


def _price_of(table: Table, amount: str, price: str) -> Floats:
    missing = (table[amount] > 0) & np.isnan(table[price])
    _refuse(table, missing, price, f"this row has {amount}, so it needs a price. Give one.")
    prices: Floats = np.nan_to_num(table[price])
    return prices


def _refuse(table: Table, wrong: Bools, column: str, problem: str) -> None:
    if wrong.any():
        raise table.error(int(wrong.argmax()), column, problem)


_KINDS: dict[str, tuple[Sequence[Column], Callable[[Table], Any]]] = {
    "vpp": (PROGRAM_COLUMNS, _program_terms),
    "remuneration": (DAY_COLUMNS, _day_terms),
    "suppliers": (SUPPLIER_COLUMNS, _supply_terms),
}
# The last file of each kind, by its content: a sweep reads the same ones thousands of times.
_last: dict[str, tuple[object, MemberRows]] = {}


def read_members(path: Path | None, kind: str, seed: int) -> MemberRows:
    """Read the suppliers, or the consumers of the model `kind`. No file means no suppliers."""
    if path is None:
        nobody = Register.of(np.empty(0, object), [])
        return MemberRows(nobody, frozenset(), SupplyTerms(*np.empty((4, 0))), [], nobody[2], "")
    how = settings_of(path, TABLE_KEYS).model_dump(exclude={"file"})
    key, known = (path.name, read_bytes(path), how, seed), _last.get(kind)
    if known is None or known[0] != key:
        columns, make_terms = _KINDS[kind]
        table = _read(path, kind, columns)
        _last[kind] = known = key, _expand(table, make_terms(table), seed)
    return known[1]


def _read(path: Path, kind: str, columns: Sequence[Column]) -> Table:
    """Read `columns`, and refuse those that consumers have only in the other model."""
    names = {column.name for column in columns}
    either = [] if kind == "suppliers" else PROGRAM_COLUMNS + DAY_COLUMNS
    foreign = [Column(c.name, text=True, default="") for c in either if c.name not in names]
    table = read_table(path, [*columns, *foreign])
    if found := sorted(table.given - names):
        raise InputError(f"{path}: {kind} has no use for the column {listing(found)}. Remove it.")
    return table


def _expand(table: Table, terms: Any, seed: int) -> MemberRows:
    """Split each row with a count among that many members, by seeded weights."""
    count = table["count"] if "count" in table.given else np.ones(len(table))
    _refuse(table, count % 1 > 0, "count", "expected a whole number.")
    problem = f"there are more than {_MOST_MEMBERS:,} consumers. Lower the counts."
    _refuse(table, count.cumsum() > _MOST_MEMBERS, "count", problem)
    row = np.repeat(np.arange(len(table)), count.astype(np.intp))
    weight = stream(seed, "consumer weights").uniform(*_WEIGHTS, len(row))
    weight /= np.bincount(row, weight)[row]
    split = terms._make(
        values[row] * (weight if name.endswith("_kw") else 1.0)
        for name, values in terms._asdict().items()
    )
    ids = [
        name if many == 1 else f"{name}-{number}"
        for name, many in zip(table["id"], count.astype(int).tolist(), strict=True)
        for number in range(1, many + 1)
    ]
    id_set = frozenset(ids)
    if len(id_set) < len(ids):
        raise InputError(
            f"{table.path}: a row with a count gives the ids ID-1, ID-2 and so on, and another "
            "row has one of these. Rename it."
        )
    register = Register.of(np.array(ids, dtype=object), table["type"][row])
    profiles, profile_of = np.unique(table["profile"], return_inverse=True)
    for shared in (*split, *register):
        shared.flags.writeable = False
    note = table.describe()
    if len(row) > len(table):
        note += f"; split into {len(row):,} synthetic consumers, from seed {seed}"
    return MemberRows(register, id_set, split, profiles.tolist(), profile_of[row], note)
