"""MATPOWER case files, version 2.

A case is a MATLAB program. It is never run: each statement must be a table, or one of the unit
conversions with which MATPOWER's distribution cases end.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import ImportedGrid, assemble, generators_left_out

# The leading columns of each table, by MATPOWER's names.
_BUS = ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV")
_BRANCH = (
    *("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B"),
    *("RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS"),
)
_GEN = ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS")
_COLUMNS = {"bus": _BUS, "branch": _BRANCH, "gen": _GEN, "dcline": ("F_BUS", "T_BUS", "BR_STATUS")}
# The further columns that a table may have.
_OPTIONAL = {
    "bus": ("ZONE", "VMAX", "VMIN"),
    "branch": ("ANGMIN", "ANGMAX"),
    "gen": ("PMAX", "PMIN"),
}
_INDEX_NAMES = {"bus": ("PQ", "PV", "REF", "NONE", *_BUS), "brch": _BRANCH, "gen": _GEN}
_HOLDS_VOLTAGE, _SLACK, _ISOLATED = 2, 3, 4

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_QUOTIENT = re.compile(rf"([-+]?{_NUMBER})/(?:({_NUMBER})|sqrt\(({_NUMBER})\))")
_TOKEN = re.compile(
    r"(?P<comment>^[ \t]*%\{[ \t]*$(?s:.*?)(?:^[ \t]*%\}[ \t]*$|\Z)|[%#].*|\.\.\..*\n?)"
    r"|(?<![\w\])}.'])'[^'\n]*'|\"[^\"\n]*\"|[^%#'\"\[\]{}();,\n.]+|.|\n",
    re.MULTILINE,
)


def read_matpower(text: str) -> ImportedGrid:
    """Read the text of a case file."""
    reader = _Reader()
    for line, statement in _statements(text.replace("\r\n", "\n").replace("\r", "\n")):
        try:
            reader.take(statement)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    for name in ("baseMVA", "bus", "branch"):
        if name not in reader.tables and name not in reader.numbers:
            raise InputError(f"it has no mpc.{name}. Name a MATPOWER case of version 2.")
    return _case(reader.numbers["baseMVA"], reader.tables, reader.others)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement without its comments, with the line on which it starts."""
    parts: list[str] = []
    line = first = 1
    depth = 0
    for match in _TOKEN.finditer(text + "\n"):
        token = " " if match["comment"] else match[0]
        depth += (token in "([{") - (token in ")]}")
        if token in ";,\n" and not depth:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif parts or not token.isspace():
            first = first if parts else line
            parts.append(token)
        line += match[0].count("\n")
    if parts:
        raise InputError(f"line {first}: a bracket is never closed. Is the file complete?")


class _Reader:
    """The tables and numbers of a case, as the statements so far leave them."""

    def __init__(self) -> None:
        self.tables: dict[str, pd.DataFrame] = {}
        self.numbers: dict[str, float] = {}
        self.others: list[str] = []  # the fields that are not read
        self._name = "mpc"

    def take(self, statement: str) -> None:
        """Note a table, or apply a known conversion."""
        if header := re.fullmatch(r"function\s+\[?(\w+)\]?\s*=\s*\w+\s*(\(\s*\))?", statement):
            self._name = header[1]
        elif field := re.fullmatch(rf"{self._name}\.([\w.]+)\s*=\s*(.*)", statement, re.DOTALL):
            self._set(field[1], field[2])
        elif statement not in ("end", "endfunction", "define_constants"):
            # Write it one way: the case as mpc, commas between names, and no spaces.
            plain = re.sub(rf"\b{self._name}\.", "mpc.", statement)
            plain = re.sub(r"\s+", "", re.sub(r"(?<=\w)\s+(?=\w)", ",", plain))
            try:
                known = _names_columns(plain) or self._define(plain) or self._convert(plain)
            except LookupError:  # it uses something that is not defined yet
                known = False
            if not known:
                raise _not_understood(statement)

    def _set(self, field: str, value: str) -> None:
        if field == "baseMVA":
            self.numbers[field] = _positive(value)
        elif field == "version" and value.strip("'\"") != "2":
            raise InputError(f"version {value} is not read. Save the case again with savecase.")
        elif field in _COLUMNS and (matrix := re.fullmatch(r"\[([^\[\]]*)\]", value)):
            self.tables[field] = _matrix(field, matrix[1])
        elif field in _COLUMNS or not re.fullmatch(
            rf"(?s)\[.*\]|\{{.*\}}|'.*'|\".*\"|-?{_NUMBER}", value
        ):
            raise _not_understood(f"{self._name}.{field} = {value}")
        elif field not in ("version", "bus_name") and value.strip("[]{}'\" \n"):
            self.others.append(f"mpc.{field}")

    def _define(self, plain: str) -> bool:
        if match := re.fullmatch(rf"Vbase=mpc\.bus\(1,BASE_KV\)\*({_NUMBER})", plain):
            self.numbers["Vbase"] = _positive(
                str(self.tables["bus"].BASE_KV.iloc[0] * float(match[1]))
            )
        elif match := re.fullmatch(rf"Sbase=mpc\.baseMVA\*({_NUMBER})", plain):
            self.numbers["Sbase"] = self.numbers["baseMVA"] * _positive(match[1])
        elif match := re.fullmatch(rf"(pf|Vbase|Sbase)=({_NUMBER})", plain):
            self.numbers[match[1]] = _positive(match[2])
        return match is not None

    def _convert(self, plain: str) -> bool:
        """Apply `mpc.table(:, columns) = mpc.table(:, columns) * or / factor`."""
        part = r"mpc\.(bus|branch)\(:,\[?([A-Z_,]+)\]?\)"
        match = re.fullmatch(rf"{part}={part}\.?([*/])(.+)", plain)
        if match is None or match[1] != match[3] or (factor := self._factor(match[6])) is None:
            return False
        table, targets, sources = self.tables[match[1]], match[2].split(","), match[4].split(",")
        if len(targets) != len(sources) or not {*targets} <= {"PD", "QD", "BR_R", "BR_X"} & {
            *table
        }:
            return False
        if match[5] == "/" and factor == 0:
            return False
        values = table[sources].to_numpy()
        table[targets] = values * factor if match[5] == "*" else values / factor
        return True

    def _factor(self, text: str) -> float | None:
        if text == "(Vbase^2/Sbase)":
            return self.numbers["Vbase"] ** 2 / self.numbers["Sbase"]
        if text in ("pf", "sin(acos(pf))") and (pf := self.numbers["pf"]) <= 1:
            return pf if text == "pf" else math.sqrt(1 - pf * pf)
        return float(text) if re.fullmatch(_NUMBER, text) else None


def _names_columns(plain: str) -> bool:
    """Return whether it gives the columns their usual names, as `[PQ, PV, ...] = idx_bus` does."""
    match = re.fullmatch(r"\[([\w,]+)\]=idx_(bus|brch|gen)", plain)
    pairs = zip(match[1].split(","), _INDEX_NAMES[match[2]], strict=False) if match else ()
    return match is not None and all(given == usual for given, usual in pairs)


def _not_understood(statement: str) -> InputError:
    shown = " ".join(statement.split())
    return InputError(
        f"the statement `{shown[:70]}{'…' * (len(shown) > 70)}` is not understood, and a case "
        "is never run. In MATPOWER, savecase('plain.m', loadcase('yours.m')) writes plain tables."
    )


def _value(cell: str) -> float:
    try:
        if "/" in cell and (match := _QUOTIENT.fullmatch(cell)):
            return float(match[1]) / (float(match[2]) if match[2] else math.sqrt(float(match[3])))
        return float(cell)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"'{cell[:40]}' is not a number. Write its value.") from None


def _positive(cell: str) -> float:
    if not 0 < (value := _value(cell)) < 1e15:
        raise InputError(f"{cell} cannot be a base or a power factor. It must be above 0.")
    return value


def _matrix(name: str, body: str) -> pd.DataFrame:
    columns = (*_COLUMNS[name], *_OPTIONAL.get(name, ()))
    rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
    values = []
    for number, cells in enumerate(rows, 1):
        try:
            if len(cells) != (wanted := max(len(rows[0]), len(_COLUMNS[name]))):
                raise InputError(f"it has {len(cells)} values, not {wanted}. Complete the table.")
            values.append([*map(_value, cells), *[math.nan] * len(columns)][: len(columns)])
        except InputError as error:
            raise InputError(f"mpc.{name}, row {number}: {error}") from None
    index = [f"mpc.{name}, row {number}" for number in range(1, len(rows) + 1)]
    return pd.DataFrame(values, index, list(columns), dtype=float)


def _case(base_mva: float, tables: dict[str, pd.DataFrame], others: list[str]) -> ImportedGrid:
    bus, branch = tables["bus"], tables["branch"]
    if "dcline" in tables and tables["dcline"].BR_STATUS.any():
        raise InputError("DC lines are not modelled. Set their status to 0, or remove mpc.dcline.")
    for table, column in ((bus, "BUS_I"), (branch, "F_BUS"), (branch, "T_BUS")):
        for name in table.index[~table[column].between(0, 1e15) | (table[column] % 1 != 0)]:
            raise InputError(f"{name}: {column} is not a bus number. Write a whole number.")
        table[column] = table[column].astype(int)
    off = bus.BUS_I[bus.BUS_TYPE == _ISOLATED]
    bus = bus[bus.BUS_TYPE != _ISOLATED]
    closed = (branch.BR_STATUS != 0) & ~branch.F_BUS.isin(off) & ~branch.T_BUS.isin(off)
    gen = tables.get("gen", _matrix("gen", ""))
    gen = gen[gen.GEN_STATUS > 0]
    set_pu, slack = dict(zip(gen.GEN_BUS, gen.VG, strict=True)), bus[bus.BUS_TYPE == _SLACK]
    at_slack = gen.GEN_BUS.isin(slack.BUS_I)
    plants = int((~at_slack).sum())
    buses = {
        "shunt_kva": 1000 * (bus.GS - 1j * bus.BS),
        "generator_pu": bus.BUS_I.map(set_pu).where(bus.BUS_TYPE == _HOLDS_VOLTAGE),
        "min_voltage_pu": bus.VMIN,
        "max_voltage_pu": bus.VMAX.where(bus.VMAX > 0),
    }
    feeds = zip(slack.BUS_I, slack.VM, slack.VA, strict=True)
    return assemble(
        pd.DataFrame(buses).set_axis(bus.BUS_I),
        _lines(branch[closed], dict(zip(bus.BUS_I, bus.BASE_KV, strict=True)), base_mva),
        pd.DataFrame({"bus": bus.BUS_I, "kw": 1000 * bus.PD, "kvar": 1000 * bus.QD}),
        [(at, set_pu.get(at, pu), degree) for at, pu, degree in feeds],
        notes=[f"{(~closed).sum()} open branches left out"] * (not closed.all()),
        caveats=[generators_left_out(f"{plants} generators")] * bool(plants),
        unused=[*dict.fromkeys(others), *_unused_columns(branch[closed], gen[at_slack])],
    )


def _unused_columns(branch: pd.DataFrame, slack: pd.DataFrame) -> list[str]:
    """Name the limits that a case sets and the market does not keep."""
    names = [
        n for n in ("RATE_B", "RATE_C") if ((branch[n] > 0) & (branch[n] != branch.RATE_A)).any()
    ]
    names += [n for n in _OPTIONAL["branch"] if branch[n].abs().between(0, 360, "neither").any()]
    limits = ("PMAX", "PMIN", "QMAX", "QMIN")
    of_slack = [n for n in limits if slack[n].abs().between(0, np.inf, "neither").any()]
    return [f"mpc.branch {n}" for n in names] + [f"mpc.gen {n}" for n in of_slack]


def _lines(branch: pd.DataFrame, base_kv: dict[int, float], base_mva: float) -> pd.DataFrame:
    # Per-unit values need no voltage, so where a case gives none, 1 kV serves.
    kv: Floats = np.array([base_kv.get(bus) or 1.0 for bus in branch.T_BUS])
    return pd.DataFrame(
        {
            "from_bus": branch.F_BUS,
            "to_bus": branch.T_BUS,
            "r_ohm": branch.BR_R * kv**2 / base_mva,
            "x_ohm": branch.BR_X * kv**2 / base_mva,
            "limit_kw": 1000 * branch.RATE_A.replace(0, np.inf),
            "voltage_kv": kv,
            "ratio": branch.TAP.replace(0, 1.0),
            "shift_degree": branch.SHIFT,
            "shunt_kva": -1000j * base_mva * branch.BR_B,
        }
    )
