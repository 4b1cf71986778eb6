"""This module reads a time zone as Spark names it, and converts between its clock and instants.

Arrow's own conversion knows no summer time after 2037, and settles a skipped hour otherwise than Spark.
"""

from __future__ import annotations

import datetime
import os
import re
import zoneinfo
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array

_JAVA_SHORT_NAMES = {
    "ACT": "Australia/Darwin",
    "AET": "Australia/Sydney",
    "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo",
    "AST": "America/Anchorage",
    "BET": "America/Sao_Paulo",
    "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare",
    "CNT": "America/St_Johns",
    "CST": "America/Chicago",
    "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa",
    "ECT": "Europe/Paris",
    "EST": "-05:00",
    "HST": "-10:00",
    "IET": "America/Indiana/Indianapolis",
    "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo",
    "MIT": "Pacific/Apia",
    "MST": "-07:00",
    "NET": "Asia/Yerevan",
    "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi",
    "PNT": "America/Phoenix",
    "PRT": "America/Puerto_Rico",
    "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal",
    "VST": "Asia/Ho_Chi_Minh",
}
"""Spark takes these short names from Java, and Python's database of zones lacks most of them."""
_OFFSET = re.compile(r"(?:UTC|GMT|UT)?([-+])(\d\d?)(?::?(\d\d?)(?::?(\d\d))?)?")
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_DAY = 86_400 * 10**6
"""A day has this many microseconds."""
# Python's dates run from the year 1 to 9999, and an offset must not carry a time beyond them.
_EARLIEST = (datetime.datetime(1, 1, 3) - _EPOCH) // _MICROSECOND
_LATEST = (datetime.datetime(9999, 12, 29) - _EPOCH) // _MICROSECOND


def machine_zone() -> str:
    """Return the machine's zone, by name if possible, so that summer time applies and executors agree."""
    setting = os.environ.get("TZ", "").lstrip(":") or os.path.realpath("/etc/localtime")
    name = setting.rpartition("zoneinfo/")[2]
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        # The text of the present time ends with its offset, such as +01:00.
        return datetime.datetime.now().astimezone().isoformat(timespec="seconds")[-6:]
    return name


def _rules(zone: str) -> datetime.tzinfo:
    """Return the rules of a zone that is given by its name, by one of Java's short names, or as an offset."""
    zone = _JAVA_SHORT_NAMES.get(zone, zone)
    if zone in ("Z", "UT", "UTC", "GMT"):
        return datetime.timezone.utc
    try:
        found = _OFFSET.fullmatch(zone)
        if found is None:
            return zoneinfo.ZoneInfo(zone)
        sign, hours, minutes, seconds = found.groups("0")
        offset = datetime.timedelta(hours=int(hours), minutes=int(minutes), seconds=int(seconds))
        return datetime.timezone(-offset if sign == "-" else offset)
    except (KeyError, ValueError, OSError):
        raise ScreeningError(
            f"The time zone {zone!r} is unknown here. Set spark.sql.session.timeZone to a name such as "
            "'Europe/Paris', or to an offset such as '+01:00'."
        ) from None


def _offsets(values: pa.Array, offset_at: Callable[[datetime.datetime], datetime.timedelta | None]) -> Array:
    """Return the offset from UTC at each timestamp, in microseconds, with the shape (rows,).

    A lookup is slow, so only the two ends of each day are looked up, unless their offsets differ.
    """

    def looked_up(times: Array) -> Array:
        offsets = (offset_at(_EPOCH + time * _MICROSECOND) or datetime.timedelta() for time in times.tolist())
        return np.array([offset // _MICROSECOND for offset in offsets], np.int64)

    micros = values.view(pa.int64()).fill_null(0).to_numpy().clip(_EARLIEST, _LATEST)  # (rows,)
    days, day_of = np.unique(micros // _DAY, return_inverse=True)  # (days,), (rows,)
    at_start = looked_up(days * _DAY)  # (days,)
    at_end = looked_up((days + 1) * _DAY - 1)  # (days,)
    offsets = at_start[day_of]  # (rows,)
    on_a_day_of_change = (at_start != at_end)[day_of]  # (rows,)
    offsets[on_a_day_of_change] = looked_up(micros[on_a_day_of_change])
    return offsets


def _shifted(values: pa.Array, microseconds: Array, kind: pa.DataType) -> pa.Array:
    """Add `microseconds`, of the shape (rows,), to the timestamps, and give the result the type `kind`."""
    micros = values.view(pa.int64()).fill_null(0).to_numpy()
    return pa.array(micros + microseconds, mask=np.asarray(values.is_null())).view(kind)


def instants_of(clock: pa.Array, zone: str) -> pa.Array:
    """Return the instants at which the clock of a zone shows these readings, which are in microseconds.

    A reading that is skipped or repeated takes the offset from before the change, as in Spark.
    """
    rules = _rules(zone)
    return _shifted(clock, -_offsets(clock, rules.utcoffset), pa.timestamp("us", "UTC"))


def clock_of(instants: pa.Array, zone: str) -> pa.Array:
    """Return the readings that the clock of a zone shows at the `instants`, which are in microseconds."""
    rules = _rules(zone)
    offsets = _offsets(instants, lambda time: time.replace(tzinfo=datetime.timezone.utc).astimezone(rules).utcoffset())
    return _shifted(instants, offsets, pa.timestamp("us"))
