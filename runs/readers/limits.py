"""The largest inputs that are accepted. Each is checked before the work that it bounds."""

from dermarket.grid.errors import InputError

FILE_BYTES = 1_000_000_000  # also for a workbook once it is unpacked
CELLS = 100_000_000
YAML_BYTES = 10_000_000
YAML_DEPTH = 50
YAML_VALUES = 1_000_000  # with every alias written out
DERS = 10_000_000
PERIODS = 2_000_000
DER_PERIODS = 500_000_000
SERIES_STEPS = 20_000_000


def check_size(ders: int, periods: int, source: str) -> None:
    """Refuse a run of the scenario `source` whose arrays and results would be too large."""
    for size, most, what in (
        (ders, DERS, f"{ders:,} DERs"),
        (periods, PERIODS, f"{periods:,} periods"),
        (ders * periods, DER_PERIODS, f"{ders:,} DERs × {periods:,} periods"),
    ):
        if size > most:
            raise InputError(
                f"{source}: {what} are past the limit of {most:,}. Lower ders.count or "
                "periods.count, lengthen periods.minutes, or split the run."
            )
