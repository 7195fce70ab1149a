"""What a restarted controller can take from its record."""

from contextlib import suppress
from datetime import timedelta

from dmpc_koopman.live.controller import memory
from dmpc_koopman.live.record import files
from dmpc_koopman.live.signals.measurements import Sample
from dmpc_koopman.live.study import LiveStudy


def samples_before(source: LiveStudy, coast: int) -> list[Sample]:
    """The end of the record, back to the first gap that is longer than ``coast`` steps."""
    longest = (coast + 2) * timedelta(seconds=source.study.control.sample_time)
    samples: list[Sample] = []
    with suppress(OSError, ValueError):
        for segment in reversed(files.segments(source.home / "record")):
            rows = [row.sample for row in files.rows(segment, source.study, memory(source))]
            following = samples[0].date if samples else source.origin
            if rows and not timedelta(0) <= following - rows[-1].date <= longest:
                break
            if len(samples := rows + samples) >= memory(source):
                break
    return samples
