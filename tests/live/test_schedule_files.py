"""A tariff file that is rewritten, perhaps only in part, while the controller runs."""

from datetime import UTC, datetime

import pytest
from live_rig import study_text, written

from dmpc_koopman.live.study import LiveStudy

HOURS = [3600 * hour for hour in range(4)]


def tariff(price, hours=4, newline="\n"):
    rows = [f"2025-06-02T0{hour}:00:00Z,{price}" for hour in range(hours)]
    return newline.join(["time,price", *rows, ""])


def rewritten(folder, old, new, encoding="utf-8"):
    """The prices that are then in force, and the alarm."""
    (folder / "tariff.csv").write_bytes(old.encode(encoding))
    path = written(folder, study_text(price='{ file = "tariff.csv", column = "price" }'))
    source, alarm = LiveStudy(path, datetime(2025, 6, 2, tzinfo=UTC)), ""
    (folder / "tariff.csv").write_bytes(new.encode(encoding))
    assert not source.refresh()
    try:
        source.refresh()
    except ValueError as error:
        alarm = str(error)
    return source.study.inputs["Heat"].price.at(HOURS).tolist(), alarm


@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
@pytest.mark.slow
def test_a_file_cut_at_any_place_raises_an_alarm_and_invents_no_price(tmp_path, newline, encoding):
    new = tariff(0.25, newline=newline)
    for length in range(len(new) - len(newline) + 1):
        prices, alarm = rewritten(tmp_path, tariff(0.145), new[:length], encoding)
        assert alarm and set(prices) <= {0.145, 0.25} and prices[-1] == 0.145


@pytest.mark.parametrize(
    ("old", "new", "prices", "alarm"),
    [
        (tariff(0.145), tariff(0.25, 6)[:-2], [0.145] * 4, "seems cut short"),
        (tariff(0.145), tariff(0.05)[:-2] + "\0\0", [0.145] * 4, "seems cut short"),
        (tariff(0.145), tariff(0.25, 2), [0.25, 0.25, 0.145, 0.145], "now ends earlier"),
        (tariff(0.145)[:-1], tariff(0.25, 3)[:-2], [0.145] * 4, "seems cut short"),
        (tariff(0.145)[:-1], tariff(0.25)[:-1], [0.25] * 4, ""),
        (tariff(0.145), tariff(0.25, 6), [0.25] * 4, ""),
    ],
)
def test_only_whole_rows_are_taken(tmp_path, old, new, prices, alarm):
    found, raised = rewritten(tmp_path, old, new)
    assert found == prices and alarm in raised and bool(raised) == bool(alarm)
