"""Historians that page in every way that OPC UA Part 11 allows, and in some that it does not."""

from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from dmpc_koopman.live.connections.opcua_history import RawHistory

START = datetime(2025, 3, 3, tzinfo=UTC)
END = START + timedelta(seconds=250)
STORED = [
    ua.DataValue(ua.Variant(float(k)), SourceTimestamp=START + timedelta(seconds=k))
    for k in range(-5, 260)
]


class Historian:
    """``page`` makes a result from the query's values, the page's number, and the query."""

    def __init__(self, page):
        self.page, self.number, self.requests = page, 0, 0

    def history_read(self, request):
        query = request.HistoryReadDetails
        self.number = self.number + 1 if request.NodesToRead[0].ContinuationPoint else 0
        self.requests += 1
        assert self.requests < 2000, "it loops"
        values = [v for v in STORED if query.StartTime <= v.SourceTimestamp <= query.EndTime]
        return [self.page(values, self.number, query)]


def result(values=None, point=None, status="Good"):
    code = ua.StatusCode(getattr(ua.StatusCodes, status))
    data = {} if values is None else {"HistoryData": ua.HistoryData(values)}
    return ua.HistoryReadResult(code, point, **data)


def paged(values, n, last=None):
    return result(values[100 * n :][:100], b"1" if values[100 * (n + 1) :] else last)


def read(page):
    history = RawHistory(Historian(page), ua.NodeId("T", 2), lambda reply: reply)
    return [value.Value.Value for value in history.between(START, END)]


NO_BOUND = ua.DataValue(ua.Variant(), ua.StatusCode(ua.StatusCodes.BadBoundNotFound), START)
SERVERS = {
    "one handle for every page": lambda v, n, q: paged(v, n),
    "an empty handle at the end": lambda v, n, q: paged(v, n, b""),
    "empty pages between": lambda v, n, q: paged(v, n // 3) if n % 3 == 2 else result(None, b"1"),
    "pages that overlap": lambda v, n, q: result(v[99 * n :][:100], b"1" * bool(v[99 * n + 100 :])),
    "cut short without a word": lambda v, n, q: result(v[:30]),
    "cut short before its bound": lambda v, n, q: result(v[:30] + STORED[255:256] * q.ReturnBounds),
    "only the newest": lambda v, n, q: result(v[-30:]),
    "more data, but no handle": lambda v, n, q: result(
        v[:30], None, "GoodMoreData" if v[30:] else "Good"
    ),
    "the handle is ignored": lambda v, n, q: paged(v, 0),
    "the handle lapses": lambda v, n, q: (
        result(status="BadContinuationPointInvalid") if n else paged(v, 0)
    ),
    "no bounds": lambda v, n, q: (
        result(status="BadBoundNotSupported") if q.ReturnBounds else paged(v, n)
    ),
    "a placeholder for a bound": lambda v, n, q: result([NO_BOUND, *v]),
    "only small replies": lambda v, n, q: (
        result(status="BadResponseTooLarge") if q.NumValuesPerNode > 100 else paged(v, n)
    ),
    "no data as an error": lambda v, n, q: paged(v, n) if v else result(status="BadNoData"),
}


@pytest.mark.parametrize("server", SERVERS)
def test_every_value_comes_once_and_in_order(server):
    assert read(SERVERS[server]) == list(range(251))


@pytest.mark.parametrize(
    "reply", [result(status="GoodNoData"), result([]), result(status="BadNoData"), result()]
)
def test_an_empty_reply_is_an_empty_history(reply):
    assert read(lambda *_: reply) == []


def test_a_history_that_cannot_be_finished_says_so():
    with pytest.raises(ConnectionError, match="repeats a page"):
        read(lambda *_: result(STORED[5:105], b"1"))
    with pytest.raises(ConnectionError, match="BadUserAccessDenied"):
        read(lambda v, n, q: result(status="BadUserAccessDenied") if n else paged(v, 0))
    with pytest.warns(UserWarning, match="values may be missing"):
        assert read(lambda v, n, q: paged(v[:200], n, b"1")) == list(range(251))
