"""The engage-and-trip logic, against the rules that a plant engineer would state."""

from hypothesis import given, settings
from hypothesis import strategies as st

from dmpc_koopman.live.engagement import Engagement, Rules, Seen

NAMES = st.frozensets(st.sampled_from(["a", "b"]), max_size=1)
CYCLES = st.tuples(
    st.builds(
        Seen,
        request=st.sampled_from([True] * 6 + [False, False, None]),
        active=st.sampled_from([True] * 3 + [False] * 3 + [None]),
        missing=NAMES,
        doubted=st.sampled_from([frozenset()] * 3 + [frozenset("a")]),
        link_fault=st.sampled_from([""] * 12 + ["cut"]),
    ),
    st.sampled_from(["", "", "late"]),
    st.integers(1, 4),  # how often it repeats
)


@settings(max_examples=200)
@given(st.builds(Rules, st.integers(0, 3), st.integers(1, 3)), st.lists(CYCLES, max_size=12))
def test_it_is_engaged_exactly_while_the_rules_allow(rules, runs):
    cycles = [(seen, failure) for seen, failure, count in runs for _ in range(count)]
    state, since = Engagement(rules), None
    for k, (seen, failure) in enumerate(cycles):
        past = [each for each, _ in cycles[: k + 1]]
        readable = [each.request if not each.link_fault else None for each in past]
        last = past[-rules.coast - 1 :]
        lost = len(last) > rules.coast and frozenset.intersection(
            *(s.missing | s.doubted for s in last)
        )
        if since is None:
            edge = readable[-2:] == [False, True]
            since = k if edge and not seen.missing and not seen.active else None
        else:
            shed = seen.active is False and any(each.active for each in past[since + 1 : k])
            ignored = k - since > rules.failures and not any(s.active for s in past[since + 1 :])
            since = None if not readable[-1] or lost or shed or ignored else since
        state = state.before_move(seen)
        assert state.engaged == (since is not None) and state.reason

        failed = [why for _, why in cycles[since : k + 1]][-rules.failures :]
        since = None if len(failed) == rules.failures and all(failed) else since
        state = state.after_move(failure)
        assert state.engaged == (since is not None)


def test_a_trip_keeps_its_reason_until_the_next_edge():
    state = Engagement(Rules(0, 1)).before_move(Seen(False)).before_move(Seen(True))
    state = state.before_move(Seen(True, missing=frozenset("T")))
    for seen in (Seen(None, link_fault="cut"), Seen(True), Seen(False)):
        state = state.before_move(seen)
        assert (state.engaged, state.tripped, state.reason) == (False, True, "no reading of T")
    assert state.before_move(Seen(True)).engaged
