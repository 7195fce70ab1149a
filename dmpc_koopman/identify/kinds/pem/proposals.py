"""Where to start the fit of one effect: from a scan of dead times, or near its present form."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import correlate, lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.least_squares import solved
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel

MOST_LAGS = 3

# Sums of equal lags in series: how many of them, and the lowest that takes part.
_FAMILIES = ((0, 0), (1, 1), (2, 2), (2, 1), (3, 1))


def scanned(
    fitter: Fitter, model: OutputModel, j: int, target: Array, rough: bool
) -> Iterator[Effect]:
    """For each of a few forms, the lag and the dead time that explain most of the target.

    One cross-correlation serves every dead time. It ignores the other inputs and the ends of the
    stretches, which the fit that follows does not.
    """
    readings, timeline = fitter.readings, fitter.readings.timeline
    weights = readings.whitened(readings.settled(target, model.unrest), model.noise, True)
    by_step = np.cumsum(readings.scattered(weights, model.pole)[::-1])[::-1]
    u = readings.u[j]
    by_delay = correlate(by_step, u - timeline.delayed(u, 1), method="fft")[len(u) - 1 :]
    shortest, longest = fitter.delay_range(j)
    delays = np.arange(max(int(shortest), 0), int(longest) + 1).clip(max=len(u) - 1)

    scans: dict[tuple[int, int], list[Array]] = defaultdict(list)
    times = np.geomspace(1, min(timeline.length / 10, 250), 7)
    for tau in times:
        section = (1.0, -np.exp(-1 / tau))
        signals, matches = [u], [by_delay[: delays[-1] + int(10 * tau)]]
        for _ in range(1 if rough else MOST_LAGS):
            signals.append(timeline.lagged(signals[-1], section))
            matches.append(lfilter([sum(section)], section, matches[-1][::-1])[::-1])
        seen = fitter.seen(np.array(signals), model)
        gram, moments = seen @ seen.T, np.array(matches)[:, delays]
        for count, lowest in _FAMILIES[:2] if rough else _FAMILIES:
            part = slice(lowest, count + 1)
            explained = moments[part] * solved(gram[part, part], moments[part])
            scans[count, lowest].append(explained.sum(axis=0))
    for (count, lowest), rows in scans.items():
        scan = np.array(rows)
        peaks = {int(scan.max(axis=0).argmax())}
        if count == 1:  # a periodic input repeats its peak, and the earliest is the likeliest
            peaks.add(_first_peak(scan.max(axis=0)))
        for peak in sorted(peaks):
            lags = np.log([tau := times[scan[:, peak].argmax()], 1, tau])[:count]
            yield Effect(np.zeros(count - lowest + 1), lags, float(delays[peak] or shortest))


def _first_peak(scores: Array) -> int:
    """The first local maximum that reaches half the highest."""
    falls = np.append(np.diff(scores) <= 0, True)
    return int(np.argmax(falls & (scores >= scores.max() / 2)))


def neighbours(effect: Effect) -> Iterator[Effect]:
    """The effect with one part less, or one more."""
    numerator, lags, delay = effect.numerator, effect.lags, effect.delay
    yield replace(effect, delay=0.5 if delay is None else None)
    if len(numerator) > 1:
        yield replace(effect, numerator=numerator[:-1])
    if len(numerator) <= min(len(lags), 2):
        yield replace(effect, numerator=np.append(numerator, 0))
    times = effect.time_constants()
    if times:
        fewer = _lags(times[:-1]) if len(times) < 3 else lags[:2]
        yield Effect(numerator[: len(times)], fewer, delay and delay + times[-1])
        if len(numerator) > 1:
            yield Effect(numerator[:-1], fewer, delay)
    if len(lags) < MOST_LAGS:
        fast = max(min(delay / 2 if delay else 0, times[-1] if times else np.inf), 0.7)
        for added, more in ((fast, 0), (4 * times[0] if times else 10, 1)):
            longer = _lags([*times, added]) if len(times) < 2 else np.append(lags, np.log(added))
            earlier = delay if more or delay is None else delay - fast
            yield Effect(np.pad(numerator, (0, more))[:3], longer, earlier)


def _lags(times: list[float]) -> Array:
    if len(times) < 2:
        return np.log(times)
    tau = np.sqrt(times[0] * times[1])
    return np.log([tau, sum(times) / (2 * tau)])
