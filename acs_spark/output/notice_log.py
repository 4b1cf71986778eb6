"""This module collects the notices of a run, and gives them the form that run.json has."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from acs_spark.errors import printable
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.output.run_record import NoticeRecord, RunRecord


class NoticeLog:
    """The log holds each notice of a run once, in the order in which they were found."""

    def __init__(self, options: Options, notify: Callable[[str], None] = lambda message: None) -> None:
        """Start an empty log. `notify` gets each new message at once, since a long run should not hold them back."""
        self._options = options
        self._notify = notify
        self._by_message: dict[str, Notice] = {}

    def add(self, notices: Iterable[Notice]) -> None:
        """Add the notices. One whose message is in the log already only adds its features to the earlier one."""
        for notice in notices:
            message = printable(notice.message + self._further_advice(notice))
            earlier = self._by_message.get(message)
            if earlier is None:
                self._by_message[message] = replace(notice, message=message)
                self._notify(message)
            else:
                # Two labels can give the same message about lists that differ past the names which it shows.
                self._by_message[message] = replace(earlier, features=[*earlier.features, *notice.features])

    def _further_advice(self, notice: Notice) -> str:
        """Return sentences on whatever else must change before the notice's advice would be accepted."""
        if not notice.advice:
            return ""
        conflicts = replace(self._options, **notice.advice).conflicts()
        return "".join(f" That needs one more change: {conflict}" for conflict in conflicts)

    def fields(self) -> RunRecord:
        """Return the fields of run.json that hold the notices."""
        return notice_fields(map(record_of, self._by_message.values()))


def record_of(notice: Notice) -> NoticeRecord:
    """Return the notice in its stored form, which names each feature once."""
    return {"code": notice.code, "message": notice.message, "features": list(dict.fromkeys(notice.features))}


def notice_fields(records: Iterable[NoticeRecord]) -> RunRecord:
    """Return the fields `notices` and `warnings`. The second holds just the messages, as it has in every release."""
    notices = list(records)
    return {"warnings": [notice["message"] for notice in notices], "notices": notices}


def notices_in(run: RunRecord) -> list[NoticeRecord]:
    """Return the notices of a stored run. Before format version 4, only their messages were stored."""
    if "notices" in run:
        return run["notices"]
    return [record_of(Notice("unclassified", message)) for message in run["warnings"]]
