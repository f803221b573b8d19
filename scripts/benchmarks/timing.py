"""How every benchmark times its contestants and prints its verdicts."""

import math
import statistics
import sys
import time


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def race(contestants, repeats=5, stint=0.0):
    """Median warm seconds by name. The contestants take turns, so that drift hits all alike.

    A turn is repeated for `stint` seconds. OpenMP's threads spin for a while after their work, and
    are then slow to wake, which would distort single short runs.
    """

    def turn(run):
        laps = [seconds(run)]
        while sum(laps) < stint:
            laps.append(seconds(run))
        return statistics.median(laps)

    for function in contestants.values():
        function()
    laps = [{name: turn(run) for name, run in contestants.items()} for _ in range(repeats)]
    return {name: statistics.median(lap[name] for lap in laps) for name in contestants}


def cold(name, function):
    """The result of a first call. `make bench` starts each benchmark with nothing compiled."""
    began = time.perf_counter()
    result = function()
    print(f"  {name}, cold: {time.perf_counter() - began:.3g} s")
    return result


def fastest(contestants):
    """The quickest of several settings, as a name and a function."""
    times = race(contestants, repeats=1)
    name = min(times, key=times.get)
    return name, contestants[name]


def verdict(what, figure, *, at_least=None, at_most=None, unit="×", digits=3):
    met = figure >= at_least if at_most is None else figure <= at_most
    target = f"≥ {at_least:g}" if at_most is None else f"≤ {at_most:g}"
    outcome = "met" if met else "MISSED"
    print(f"  {what}: {figure:,.{digits}g}{unit} (target {target}{unit}: {outcome})")


def show(times):
    for name, value in times.items():
        print(f"  {name}: {value:.4g} s")


def peak_gigabytes():
    """This process's largest resident size so far."""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


class Judge:
    """Finds the CPU seconds from which a policy's score stays at or above a `threshold`.

    A lucky crossing does not count: the score must hold until the time has grown by half, or
    training ends. It looks whenever the time has grown by a tenth, and the clock stops for that.

    Attributes:
        reached: those seconds, or infinity if it was not there by the `cap`.
    """

    def __init__(self, threshold, cap, clock=time.process_time, first_look=0.0):
        self.threshold, self.cap, self.clock = threshold, cap, clock
        self.began, self.judged, self.reached, self.score = clock(), first_look, math.inf, None

    def goes_on(self, score, anyway=False):
        """`score` is a function, which is called if a look is due."""
        if (now := self.clock() - self.began) > 1.1 * self.judged or anyway:
            self.judged, self.score = now, score()
            self.reached = min(self.reached, now) if self.score >= self.threshold else math.inf
            self.began = self.clock() - now
        return self.judged < (self.cap if self.reached == math.inf else 1.5 * self.reached)

    def report(self, name):
        outcome = "not reached" if self.reached == math.inf else f"reached in {self.reached:.3g} s"
        print(f"  {name}: {outcome}, and {self.score:.5g} after {self.judged:.3g} s", flush=True)
        return self.reached


def time_to_quality(name, build, score, threshold, cap, samples=10**15):
    """As `Judge` counts it, with building. `samples` matters to DQN, which explores for a share."""
    judge = Judge(threshold, cap)
    agent = build()
    agent.learn(samples, callback=lambda _: judge.goes_on(lambda: score(agent)))
    judge.goes_on(lambda: score(agent), anyway=True)
    return judge.report(f"{name}, with {agent.samples:,} samples")


def sooner(peer, theirs, ours, at_least):
    """There is no ratio to a time that was not measured."""
    if math.inf in (ours, theirs):
        print(f"  No ratio: not reached by {peer if ours < math.inf else 'edp-gym'}")
    else:
        verdict(f"sooner than {peer}", theirs / ours, at_least=at_least)
