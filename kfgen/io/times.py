"""Seconds from numbers, Unix times, dates and times of day."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from kfgen.io.cells import is_missing, read_numbers
from kfgen.io.headers import UNITS, Unit, readings
from kfgen.io.matching import TIME_OF_DAY, Column
from kfgen.io.table import Table, text_of

_DAY = 86400.0
_CLOCK = r"(\d{1,3}):([0-5]\d)(?::((?:[0-5]\d|60)(?:[.,]\d+)?)|([.,]\d+))?\s*(?:([AaPp])\.?[Mm]\.?)?\s*(?:Z|UTC)?"
_YEAR_LAST = r"^(\d{1,2})[-./] ?(\d{1,2})[-./] ?(\d{4}|\d{2})\b"
_YEAR_FIRST = r"^(\d{4})[./](\d{1,2})[./](\d{1,2})"
_SERIAL = (32874, 54789)  # a spreadsheet's days: the years 1990 to 2049
_SERIAL_EPOCH = np.datetime64("1899-12-30", "ms")
_UNIX = (1e8, 1e10)  # seconds: the years 1973 to 2286


class Times(NamedTuple):
    """`seconds` from the `epoch`, NaN where a row has no time; and the `form` they were in."""

    seconds: Any
    epoch: Any
    form: str


def _from_dates(dates: pd.Series, form: str) -> Times:
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert("UTC").dt.tz_localize(None)
    stamps, epoch = dates.to_numpy(), dates.min().to_datetime64()
    return Times((stamps - epoch) / np.timedelta64(1, "s"), epoch, form)


def _day_first(table: Table, column: int, text: pd.Series) -> bool:
    if table.options.dates:
        return table.options.dates == "day-first"
    days = text.str.slice(0, 12).drop_duplicates().str.extract(_YEAR_LAST).dropna().astype(int)
    if (days[0] > 12).any() or (days[1] > 12).any() or (days[0] == days[1]).all():
        return bool((days[0] > 12).sum() >= (days[1] > 12).sum())
    hints = [table.options.hint("dates", order) for order in ("day-first", "month-first")]
    raise table.bad_cell(
        column,
        text.notna(),
        f"may have the day or the month first. Settle it with {' or '.join(hints)}.",
    )


def _dates(text: pd.Series, form: str | None) -> pd.Series:
    return pd.to_datetime(text, format=form, utc=True, errors="coerce")


def _from_text(table: Table, column: int, text: pd.Series) -> Times:
    form = "ISO 8601"
    if text.str.match(_YEAR_LAST[:-2]).any():
        day_first = _day_first(table, column, text)
        form = f"dates with the {'day' if day_first else 'month'} first"
        text = text.str.replace(_YEAR_LAST, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)
        text = text.str.replace(r"^([0-6]\d-)", r"20\1", regex=True)
        text = text.str.replace(r"^([7-9]\d-)", r"19\1", regex=True)
    # A bare number or a time of day among dates would be taken for a year, or for today.
    dated = text.str.contains(r"^\d{4}[-./]\d|^\d{8}|[A-Za-z]{3}.*\d.*\d|\d.*[A-Za-z]{3}.*\d")
    candidates = text.where(dated.fillna(False))
    dates = _dates(candidates, "ISO8601")
    if (rest := dates.isna() & candidates.notna()).any():
        form = "dates" if form == "ISO 8601" else form
        others = text[rest].str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True)
        others = others.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        others = others.str.replace("[\u00a0\u202f]", " ", regex=True)
        others = others.str.replace(r"(?:UTC|GMT) ?([-+])", r"\1", regex=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            parsed = _dates(others, guess_datetime_format(others.iloc[0]) or "ISO8601")
        # Each spelling on its own is slow, so it stops at the first that is no date.
        left = others[parsed.isna()]
        if len(left) and _dates(left[:1], "mixed").notna().all():
            parsed = parsed.dt.as_unit("ns").fillna(_dates(left, "mixed").dt.as_unit("ns"))
        dates = dates.dt.as_unit("ns").fillna(parsed.dt.as_unit("ns"))
    if (bad := dates.isna() & text.notna()).any():
        hint = table.options.hint("missing", text_of(table.cells[column][bad]).iloc[0][:60])
        raise table.bad_cell(
            column,
            bad,
            "is not a time like the others. Write it as 2024-03-24T14:47:52Z, or leave its row "
            f"out with {hint}.",
        )
    return _from_dates(dates, form)


def _clock_seconds(table: Table, column: int, text: pd.Series) -> Any:
    if (bad := ~text.str.fullmatch(_CLOCK).fillna(True)).any():
        raise table.bad_cell(column, bad, "is not a time of day like the others. Write 14:47:52.")
    parts = text.str.replace(",", ".").str.extract(_CLOCK)
    hours, minutes, seconds, fraction = (parts[i].astype(float).to_numpy() for i in range(4))
    half = parts[4].str.upper().fillna("").to_numpy(str)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "P"))
    whole = 3600 * hours + 60 * minutes + np.nan_to_num(seconds)
    return np.where(np.isnan(fraction), whole, 60 * hours + minutes + fraction)  # as in 47:52.5


def _across_midnight(table: Table, column: int, seconds: Any, tracks: Any) -> Times:
    """Under twelve hours of times are placed on the dial; more must come in order."""
    known = ~np.isnan(seconds)
    dial = np.unique(seconds[known])
    gaps = np.diff(dial, prepend=dial[0])
    in_order = (np.diff(seconds[known]) >= 0).all()
    if dial[-1] > _DAY or dial[-1] - dial[0] <= _DAY / 2 or (in_order and gaps.max() < 0.8 * _DAY):
        return Times(seconds, None, "times of day")
    if gaps.max() > _DAY / 2:
        days = seconds < dial[np.argmax(gaps)]
    else:
        steps = pd.Series(seconds).groupby(tracks).ffill().groupby(tracks).diff()
        if (unclear := (steps < -_DAY / 24) & (steps >= -_DAY / 2)).any():
            raise table.bad_cell(
                column,
                unclear,
                "is out of order among times of day that span over twelve hours, so its day is "
                "unknown. Add a date column.",
            )
        days = (steps < -_DAY / 2).groupby(tracks).cumsum().to_numpy()
    form = "times of day, across midnight" if days.any() else "times of day"
    return Times(seconds + _DAY * days, None, form)


def _from_serial(days: Any) -> Times:
    milliseconds = np.round(days * _DAY * 1e3)
    first = int(np.nanmin(milliseconds))
    return Times((milliseconds - first) / 1e3, _SERIAL_EPOCH + first, "a spreadsheet's days")


def _from_numbers(table: Table, column: Column, values: Any) -> Times:
    typical = np.nanmedian(values)
    if _SERIAL[0] <= np.nanmin(values) and np.nanmax(values) < _SERIAL[1]:
        if column.unit == UNITS["time"]["days"]:
            return _from_serial(values)
        steps = np.diff(np.unique(values[~np.isnan(values)]))
        if column.unit is None and len(steps) and np.median(steps) < 0.009:
            hints = [table.options.hint("units", unit, "time") for unit in ("s", "days")]
            raise table.bad_cell(
                column.number,
                ~np.isnan(values),
                f"may be seconds, or a spreadsheet's date. Settle it with {' or '.join(hints)}.",
            )
    units = [column.unit] if column.unit else [UNITS["time"][u] for u in ("s", "ms", "us", "ns")]
    unix = next((u for u in units if _UNIX[0] <= typical * u.factor < _UNIX[1]), None)
    if unix is None:
        if column.unit is None and typical >= _UNIX[1]:
            hint = table.options.hint("units", "us", "time")
            raise table.bad_cell(
                column.number,
                values >= _UNIX[1],
                f"is no Unix time, and too large for seconds. Give its unit, as in {hint}.",
            )
        unit = column.unit or Unit("s (no unit given)", 1.0)
        return Times(_scaled(values, unit), None, unit.name)
    first = int(np.nanmin(values))
    elapsed, known = values - first, ~np.isnan(values)
    if typical > 2**53:  # a float cannot hold these nanoseconds
        cells = text_of(table.cells[column.number][known])
        if cells.str.fullmatch(r"\d{1,19}").all():
            whole = cells.astype("int64").to_numpy()
            first = int(whole.min())
            elapsed[known] = whole - first
    epoch = np.datetime64(first * round(unix.factor * 1e9), "ns")
    return Times(_scaled(elapsed, unix), epoch, f"Unix time in {unix.name}")


def _scaled(values: Any, unit: Unit) -> Any:
    return values * unit.factor if unit.factor >= 1 else values / round(1 / unit.factor)


def _is_time_of_day(column: Column, seconds: Any, tracks: Any) -> bool:
    """By its name, or because a track drops from late to early with no times between."""
    if TIME_OF_DAY & set(readings(column.header)):
        return True
    if not (np.nanmin(seconds) >= 0 and 0.9 * _DAY < np.nanmax(seconds) <= _DAY):
        return False
    drops = pd.Series(seconds).groupby(tracks).diff() < -0.9 * _DAY
    return bool(drops.any()) and not (np.abs(seconds - _DAY / 2) < _DAY / 4).any()


def _read_days(table: Table, date: Column) -> Times:
    text = text_of(table.cells[date.number])
    text = text.mask(is_missing(table, text))
    if text.isna().all():
        raise table.bad_cell(
            date.number,
            text.isna(),
            f"is no date. Add {table.options.hint('columns', None, 'date')}.",
        )
    if text.str.fullmatch(r"[345]\d{4}").fillna(True).all():
        return _from_serial(text.astype(float).to_numpy())
    return _from_text(table, date.number, text)


def read_times(
    table: Table, column: Column, date: Column | None, decimal: str, tracks: Any
) -> Times:
    """`date` gives the day to a time of day. `tracks` numbers each row's track."""
    cells = table.cells[column.number]
    if cells.dtype.kind == "M" and cells.notna().any():
        return _from_dates(cells, "dates")
    if cells.dtype.kind == "m":
        return Times(cells.dt.total_seconds().to_numpy(float), None, "durations")
    sample = text_of(cells.iloc[:: 1 + len(cells) // 1000])
    sample = sample[~is_missing(table, sample)]
    compact = sample.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?")
    numeric = sample.str.fullmatch("[-+−]?[\\d ,'\u00a0\u202f]*\\.?[\\d,]*(?:[eE][-+]?\\d+)?")
    if not len(sample) or (numeric.mean() > 0.5 and (column.unit or not compact.all())):
        values = read_numbers(table, column.number, decimal)
        if np.isnan(values).all():
            raise ValueError(f"{table.name} has no times under {table.headers[column.number]!r}.")
        times = _from_numbers(table, column, values)
        if times.epoch is not None or not _is_time_of_day(column, times.seconds, tracks):
            return times
        seconds = times.seconds
    else:
        text = text_of(cells)
        text = text.mask(is_missing(table, text))
        if compact.all():
            text = text.str.replace(r"^(\d{8})", r"\1T", regex=True)
        if sample.str.fullmatch(_CLOCK).mean() <= 0.5:
            return _from_text(table, column.number, text)
        seconds = _clock_seconds(table, column.number, text)
    if date is None:
        return _across_midnight(table, column.number, seconds, tracks)
    days = _read_days(table, date)
    seconds = seconds + days.seconds
    start = np.nanmin(seconds)
    epoch = days.epoch + np.timedelta64(round(start * 1e9), "ns")
    return Times(seconds - start, epoch, f"times of day, on the dates in {date.header!r}")


def choose_times(
    table: Table, candidates: list[Column], date: Column | None, decimal: str, tracks: Any
) -> tuple[Column, Times]:
    """Several time columns must agree on the time that passes."""
    found = [(candidates[0], read_times(table, candidates[0], date, decimal, tracks))]
    for column in candidates[1:]:
        with contextlib.suppress(ValueError):  # such as a time zone
            found.append((column, read_times(table, column, date, decimal, tracks)))
    column, times = found[0]
    for other, (seconds, *_) in found[1:]:
        offsets = (times.seconds - seconds)[~np.isnan(times.seconds + seconds)]
        if not len(offsets) or np.ptp(offsets) > 1e-5:
            hints = [table.options.hint("columns", c.header, "time") for c in (column, other)]
            raise ValueError(
                f"{table.name} has two time columns that disagree, {column.header!r} and "
                f"{other.header!r}. Choose with {' or '.join(hints)}."
            )
        table.notes.append(f"{other.header!r} is a time too, and agrees with {column.header!r}.")
    return column, times
