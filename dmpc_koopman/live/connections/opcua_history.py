"""Reading all of a node's raw history, in whatever way the server pages it (OPC UA Part 11).

A server may end a query early and say so, say nothing, or let its continuation point lapse. So the
end of a query proves nothing: the time before the first value and after the last is asked for
again, until that brings nothing new.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

TOO_LARGE = (
    "BadTooManyOperations",
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
)
_LAPSED = ("BadContinuationPointInvalid", "BadNoContinuationPoints")
_EMPTY = ("BadNoData", "BadNoDataAvailable")
_NO_BOUND = ("BadBoundNotFound", "BadBoundNotSupported")  # the status of a mere placeholder
_PAGE = 10_000  # values
_IDLE_PAGES = 100  # in a row without a new value; a server may send some while it searches

Values = dict[tuple[float, str], Any]  # by time stamp and content, since pages can overlap


class RawHistory:
    """``run`` awaits a request, and raises ``ConnectionError`` from the server's error."""

    def __init__(self, session: Any, node_id: Any, run: Callable[[Any], Any]) -> None:
        self._session, self._node_id, self._run = session, node_id, run
        self._page_size, self._bounds = _PAGE, True

    def between(self, start: datetime, end: datetime) -> list[Any]:
        """The data values in order of time, with the two around the period if the server has them.

        Raises:
            ConnectionError: The server has more, but there is no way to get it.
        """
        found: Values = {}
        spans = [(start, end)]
        while spans:
            low, high = spans.pop()
            values, finished = self._query(low, high)
            self._bounds = False
            inside = {key for key in values if start.timestamp() <= key[0] < end.timestamp()}
            progress = inside - found.keys()
            found |= values
            if progress:
                first, last = (datetime.fromtimestamp(f(progress)[0], UTC) for f in (min, max))
                rest = [(low, first), (last, high)]  # values may share the time at a page's end
                spans += [(begin, stop) for begin, stop in rest if begin < stop]
            elif not finished and len({key[0] for key in inside}) > 2:  # its two ends come again
                raise ConnectionError("the server repeats a page, and never gets to the rest")
            elif not finished:
                warnings.warn(
                    f"the server never ends its history of {self._node_id.to_string()} from {low} "
                    f"to {high}, so values may be missing there",
                    stacklevel=2,
                )
        return [found[key] for key in sorted(found, key=lambda key: key[0])]

    def _query(self, start: datetime, end: datetime) -> tuple[Values, bool]:
        """The values of one query's pages, and whether the server called them complete."""
        found: Values = {}
        point, idle = None, 0
        while idle < _IDLE_PAGES:
            status, values, following = self._page(start, end, point)
            if status in TOO_LARGE and self._page_size > 1:
                self._page_size, point = self._page_size // 2, None
                continue
            if status.startswith("Bad") and self._bounds and not point:  # bounds are optional
                self._bounds = False
                continue
            if status in _LAPSED and found:
                return found, False
            if status.startswith("Bad") and status not in _EMPTY:
                raise ConnectionError(status)
            idle = 0 if values.keys() - found.keys() else idle + 1
            found |= values
            if not (point := following):  # it is opaque, and may be the same on every page
                return found, status != "GoodMoreData"
        with suppress(ConnectionError):
            self._page(start, end, point, release=True)
        return found, False

    def _page(
        self, start: datetime, end: datetime, point: bytes | None, release: bool = False
    ) -> tuple[str, Values, bytes | None]:
        """The name of its status, its values, and the continuation point."""
        details = ua.ReadRawModifiedDetails(False, start, end, self._page_size, self._bounds)
        node = ua.HistoryReadValueId(self._node_id, ContinuationPoint=point)
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, [node])
        try:
            results = self._run(self._session.history_read(request))
        except ConnectionError as error:
            if not isinstance(error.__cause__, ua.UaStatusCodeError):
                raise
            return ua.StatusCode(error.__cause__.code).name, {}, None
        if not results:
            return "BadNoData", {}, None
        values = {
            (time, f"{value.Value} {status}"): value
            for value in getattr(results[0].HistoryData, "DataValues", None) or ()
            if (time := stamp(value)) and (status := _name(value.StatusCode)) not in _NO_BOUND
        }
        return _name(results[0].StatusCode), values, results[0].ContinuationPoint


def stamp(value: Any) -> float | None:
    date = value.SourceTimestamp or value.ServerTimestamp
    return date.timestamp() if date else None


def _name(status: Any) -> str:
    return (status or ua.StatusCode()).name
