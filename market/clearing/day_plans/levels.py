"""The value of stored energy at which a reservoir's level stays within its bounds.

In each period the level rises with that value: charging sets in above one threshold, and
discharging below another. At the optimum the value is constant between the periods in which the
level touches a bound. It rises after a full period, and falls after an empty one.

A stretch between two touches is solved for one value. If its level then breaks a bound, the worst
period is a touch of the optimum, and cuts the stretch in two. The touches of the last call are the
first guess, so a call near convergence takes one pass. All reservoirs lie end to end in one array.
"""

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats, Ints

FULL, EMPTY, END = 1, -1, 2  # what the level touches at the end of a period
_PASSES = 2  # of letting go of wrong touches. Any that remain go in the next call.


def find_values(
    ramps: Floats, bounds: Floats, tolerance: Floats, touches: NDArray[np.int8], value: Floats
) -> None:
    """Update `touches` and `value`, each with an entry for every period of every reservoir.

    `ramps` is as in `flows`. `bounds` holds the lowest and the highest level, against the start.
    """
    ends = _ends(touches)
    _fit(ramps, bounds, tolerance, touches, value, ends, np.arange(len(ends)))
    for _ in range(_PASSES):
        ends = _ends(touches)
        kind, rise = touches[ends[:-1]], value[ends[:-1] + 1] - value[ends[:-1]]
        wrong = ends[:-1][(kind != END) & (kind * rise < -1e-11)]
        if not len(wrong):
            return
        touches[wrong] = 0
        ends = _ends(touches)
        _fit(ramps, bounds, tolerance, touches, value, ends, np.unique(ends.searchsorted(wrong)))


def flows(ramps: Floats, value: Floats) -> Floats:
    """Return what charging adds to the level, and what discharging takes from it.

    `ramps` has two rows each of thresholds, widths and slopes: for charging, then discharging.
    """
    beyond = value - ramps[:2]
    beyond[1] *= -1
    np.minimum(np.maximum(beyond, 0.0, out=beyond), ramps[2:4], out=beyond)
    beyond *= ramps[4:]
    return beyond


def _fit(
    ramps: Floats,
    bounds: Floats,
    tolerance: Floats,
    touches: NDArray[np.int8],
    value: Floats,
    ends: Ints,
    stretches: Ints,
) -> None:
    """Solve some of the stretches that stop at `ends`, and cut them until they keep the bounds."""
    while len(stretches):
        last, before = ends[stretches], ends[stretches - 1]
        first = np.where(stretches > 0, before + 1, 0)
        start = bounds[(touches[before] > 0).view(np.int8), before] * (touches[before] != END)
        target = bounds[(touches[last] > 0).view(np.int8), last] - start
        length = last + 1 - first
        at: slice | Ints
        if len(stretches) == len(ends):
            at, offset, own, own_bounds = slice(None), first, ramps, bounds
        else:
            at, offset = _periods(first, length)
            own, own_bounds = ramps.take(at, axis=1), bounds.take(at, axis=1)
        slack = tolerance[last]
        value[at], rise = _solve(own, offset, length, target, value[first], slack)
        level = rise.cumsum()
        level += (start - level[offset] + rise[offset]).repeat(length)
        beyond = own_bounds - level
        beyond[1] *= -1
        beyond[:, offset + length - 1] = 0.0
        worst = np.maximum.reduceat(beyond, offset, axis=1)
        broken = worst > 4 * slack
        if not broken.any():
            return
        at_worst = beyond >= np.where(broken, worst - slack, np.inf).repeat(length, 1)
        side, place = np.divmod(np.flatnonzero(at_worst), len(level))
        stretch = offset.searchsorted(place, "right") - 1
        earliest = np.diff(stretch + side * len(offset), prepend=-1) != 0
        cuts = (place + (first - offset)[stretch])[earliest]
        touches[cuts] = np.where(side[earliest], FULL, EMPTY)
        ends = _ends(touches)
        cut = ends.searchsorted(cuts)
        stretches = np.union1d(cut, cut + 1)


def _ends(touches: NDArray[np.int8]) -> Ints:
    return np.flatnonzero(touches != 0)  # many times faster than on the numbers themselves


def _periods(first: Ints, length: Ints) -> tuple[Ints, Ints]:
    """Return the periods of some stretches, and where each stretch begins among them."""
    offset = length.cumsum() - length
    return np.arange(offset[-1] + length[-1]) + (first - offset).repeat(length), offset


def _solve(
    ramps: Floats, offset: Ints, length: Ints, target: Floats, guess: Floats, slack: Floats
) -> tuple[Floats, Floats]:
    """Return by period the value at which each stretch rises by `target`, and the rise."""
    moved = flows(ramps, guess.repeat(length))
    missing = target - np.add.reduceat(moved[0] - moved[1], offset)
    free = (moved > 0) & (moved < ramps[2:4] * ramps[4:])
    slope = np.add.reduceat(ramps[4] * free[0] + ramps[5] * free[1], offset)
    step = missing * ((slope > 0) & (np.abs(missing) > slack / 8)) / (slope + (slope == 0))
    value = (guess + step).repeat(length)
    rise = np.subtract(*flows(ramps, value))
    left = np.flatnonzero(np.abs(target - np.add.reduceat(rise, offset)) > slack)
    if len(left):  # Newton's step has crossed a corner
        at, offset = _periods(offset[left], length[left])
        # Falling just short picks the near end of a range of values that all give the target.
        aim = (target - np.sign(missing) * slack / 2)[left]
        own = ramps.take(at, axis=1)
        value[at] = found = _by_sorting(own, offset, length[left], aim).repeat(length[left])
        rise[at] = np.subtract(*flows(own, found))
    return value, rise


def _by_sorting(ramps: Floats, offset: Ints, length: Ints, target: Floats) -> Floats:
    """Return each stretch's value exactly, by walking through its corners in order."""
    charge, discharge, charge_width, discharge_width, up, down = ramps
    corners = np.concatenate(
        [charge, charge + charge_width, discharge - discharge_width, discharge]
    )
    stretch = np.tile(np.arange(len(length)).repeat(length), 4)
    order = (corners + stretch * (2 * np.ptp(corners) + 1)).argsort()
    corners, first, count = corners[order], 4 * offset, 4 * length
    last = first + count - 1
    slope = np.concatenate([up, -up, down, -down])[order].cumsum()
    slope[last[0] + 1 :] -= slope[last[:-1]].repeat(count[1:])  # earlier stretches' rounding
    gain = np.zeros(len(corners))
    gain[1:] = slope[:-1] * np.diff(corners)
    gain[first] = 0.0
    gain[first[1:]] = -np.add.reduceat(gain, first)[:-1]  # which keeps the running sum small
    risen = gain.cumsum()
    needed = target + np.add.reduceat(down * discharge_width, offset) + risen[first]
    passed = np.add.reduceat(risen < needed.repeat(count), first, dtype=np.intp)
    below = first + np.clip(passed - 1, 0, count - 2)
    span = risen[below + 1] - risen[below]
    share = np.clip((needed - risen[below]) / np.where(span > 0, span, np.inf), 0.0, 1.0)
    return np.asarray(corners[below] + share * (corners[below + 1] - corners[below]))
