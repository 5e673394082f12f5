"""Where the boxes, arrows and labels of a state diagram go.

`arrange` puts the boxes in rows, on half steps of a grid. From several fixed starts, the move or
swap that lowers the cost most is repeated until none does; the best result is then perturbed and
improved again (iterated local search). The cost grows with arrows that are long, point back, cross,
crowd each other or pass through a box.

`draw_up` turns that into printer's points. Each arrow, and then each label, takes the candidate
that collides least with the rest, and the boxes move apart until nothing collides.

A point or a size is a complex number, with y upward.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lexis.core.arrays import Bools, Floats, Ints

Points: TypeAlias = NDArray[np.complexfloating[Any, Any]]

_COLUMNS = 4
_MOST_ON_GRID, _MOST_LINKS_ON_GRID = 14, 50
_STARTS, _PERTURBATIONS = 16, 40
_OVERLAP, _THROUGH, _CROSSING, _CROWDING, _BACKWARD = 1000.0, 7.0, 3.0, 1.2, 1.5

_SAMPLES = np.linspace(0, 1, 61)
_BENDS = (0.0, *(sign * bend for bend in (0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.1) for sign in (1, -1)))
_SPREADS = (1.0, 1.12, 1.25, 1.4, 1.6, 1.85, 2.2, 2.7)
_OFFSET = 4.5  # how far each of two opposite arrows keeps from the middle
_LOOP_SIZE = 40.0
_COLLISION, _UNCLEAR = 1000.0, 8.0


def arrange(n: int, arrows: list[tuple[int, int]]) -> Points:
    """The centres of `n` boxes, at least 1 apart in x or in y."""
    if n > _MOST_ON_GRID or len({frozenset(pair) for pair in arrows}) > _MOST_LINKS_ON_GRID:
        circle: Points = np.exp(-2j * np.pi * np.arange(n) / n) * -n / 4
        return circle
    grid = _Grid(n, arrows)
    rng = np.random.default_rng(0)
    found = np.array([grid.improve(rng.permutation(len(grid.cells))[:n]) for _ in range(_STARTS)])
    best = found[grid.cost(found).argmin()]
    for _ in range(_PERTURBATIONS):
        rivals = np.array([best, grid.improve(grid.perturbed(best, rng))])
        best = rivals[grid.cost(rivals).round(9).argmin()]
    centres: Points = grid.cells[best]
    return centres


class _Grid:
    """The cells, and tables of what each box, arrow and pair of arrows costs in them."""

    def __init__(self, n: int, arrows: list[tuple[int, int]]) -> None:
        x, y = np.meshgrid(np.arange(2 * _COLUMNS - 1) / 2, np.arange(4 if n < 9 else 5))
        self.cells = cells = (x - 1j * y).ravel()
        links = sorted({(a, b) for a, b in arrows if a < b or (a > b and (b, a) not in arrows)})
        self._tail, self._head = np.array(links, dtype=np.intp).reshape(-1, 2).T
        self._one_way = np.array([(b, a) not in arrows for a, b in links], dtype=bool)
        self._box_pairs, self._link_pairs = np.triu_indices(n, 1), np.triu_indices(len(links), 1)
        # Arrows from different boxes to dead ends of their own read best when they are parallel.
        dead_end = np.bincount(np.append(self._tail, self._head), minlength=n)[self._head] == 1
        i, j = self._link_pairs
        alike = dead_end[i] & dead_end[j] & (self._tail[i] != self._tail[j])
        self._parallel = i[alike], j[alike]

        step = cells - cells[:, np.newaxis]
        too_near = (step.imag == 0) & (np.abs(step.real) < 1)
        # Keep the picture compact and, all else equal, the states in reading order.
        earlier = (step.imag > 0) | ((step.imag == 0) & (step.real < 0))
        self._apart = _OVERLAP * too_near + 0.1 * np.abs(step) ** 2 / n + 0.1 * earlier / n
        self._length = 0.7 * np.abs(step) ** 1.5 + 0.05 * (step.imag != 0)
        self._backward = _BACKWARD * (earlier * (step.real <= 0) + 0.2 * (step.imag > 0))
        self._backward += 0.1 * (step.real < 0)
        self._through = _THROUGH * _passes_through(cells)
        self._meeting = _meeting_costs(cells)

    def cost(self, layouts: Ints) -> Floats:
        """The cost of each row of cells."""
        tail, head = layouts[:, self._tail], layouts[:, self._head]
        (a, b), (i, j) = self._box_pairs, self._link_pairs
        size = len(self.cells)
        link = tail * size + head
        cost: Floats = self._apart[layouts[:, a], layouts[:, b]].sum(axis=1)
        cost += (self._length.take(link) + self._backward.take(link) * self._one_way).sum(axis=1)
        passing = link[:, :, np.newaxis] * size + layouts[:, np.newaxis]
        cost += self._through.take(passing).sum(axis=(1, 2))
        cost += self._meeting.take(link[:, i] * size**2 + link[:, j]).sum(axis=1)
        step, (i, j) = self.cells[head] - self.cells[tail], self._parallel
        cost += 0.15 * (step[:, i] != step[:, j]).sum(axis=1)
        return cost

    def perturbed(self, layout: Ints, rng: np.random.Generator) -> Ints:
        """The layout with the boxes on one side of a random line moved together by a step."""
        centres, steps = self.cells[layout], np.array([0.5, -0.5, 1, -1, 1j, -1j])
        height = (centres * np.exp(2j * np.pi * rng.random())).real
        centres = centres + rng.choice(steps) * (height >= rng.choice(height))
        nearest: Ints = np.abs(centres[:, np.newaxis] - self.cells).argmin(axis=1)
        return nearest

    def improve(self, layout: Ints) -> Ints:
        """Move a box to any cell, swapping with its occupant, for as long as that helps."""
        box, cell = np.divmod(np.arange(len(layout) * len(self.cells)), len(self.cells))
        lowest = np.inf
        while True:
            moved = np.where(layout == cell[:, np.newaxis], layout[box, np.newaxis], layout)
            moved[np.arange(len(box)), box] = cell
            costs = self.cost(moved)
            if costs.min() > lowest - 1e-9:
                return layout
            layout, lowest = moved[costs.argmin()], costs.min()


def _passes_through(cells: Points) -> Floats:
    """[a, b, c] is 1 if the line from cell a to cell b meets a box in cell c."""
    a, b, c = np.ix_(cells, cells, cells)
    meets = np.zeros((len(cells),) * 3, dtype=bool)
    for share in np.linspace(0, 1, 25):
        gap = a + share * (b - a) - c
        meets |= (np.abs(gap.real) < 0.33) & (np.abs(gap.imag) < 0.27)
    return np.where(meets & (c != a) & (c != b), 1.0, 0.0)


def _meeting_costs(cells: Points) -> Floats:
    """[a, b, c, d] is the cost of the lines a-b and c-d crossing, or parting at a narrow angle."""
    a, b, c, d = np.ix_(cells, cells, cells, cells)

    def turn(p: Points, q: Points, r: Points) -> Floats:
        angle: Floats = np.angle(np.conj(q - p) * (r - p) + 0j)
        return angle

    def side(p: Points, q: Points, r: Points) -> Floats:
        sign: Floats = np.sign((np.conj(q - p) * (r - p)).imag).astype(np.float32)
        return sign

    crossing = (side(a, b, c) * side(a, b, d) < 0) & (side(c, d, a) * side(c, d, b) < 0)
    narrow = np.zeros_like(crossing)
    for own, far in ((a, b), (b, a)):
        for other, beyond in ((c, d), (d, c)):
            narrow |= (own == other) & (np.abs(turn(own, far, beyond)) < np.radians(25))
    costs: Floats = _CROSSING * crossing + _CROWDING * narrow
    return costs


@dataclass(frozen=True)
class Drawing:
    """The centres of boxes and labels, the arrows' points, and the number of collisions left."""

    boxes: Points
    paths: list[Points]
    labels: Points
    collisions: int


def draw_up(grid: Points, sizes: Points, arrows: list[tuple[int, int]], labels: Points) -> Drawing:
    """Lay out boxes of `sizes` at `grid` positions, with arrows whose labels have given sizes."""
    across = sizes.real.max() + max(labels.real.max(initial=0) + 22, 60)
    down = sizes.imag.max() + max(labels.imag.max(initial=0) + 34, 56)
    attempts = []
    for spread in _SPREADS:
        centres = spread * (across * grid.real + 1j * down * grid.imag)
        paths, blocked = _route_all(centres, sizes, arrows)
        places, costs = _place_labels(centres, sizes, paths, labels)
        drawing = Drawing(centres, paths, places, blocked + int((costs >= _COLLISION).sum()))
        faults = _COLLISION * drawing.collisions + (costs >= _UNCLEAR).sum()
        # A larger drawing prints in smaller type, which is worth it only for several clear labels.
        attempts.append((faults + 4 * spread, drawing))
        if not faults:
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _within(gap: Points, size: Points | complex, margin: float) -> Bools:
    """Whether points at `gap` from a rectangle's centre lie within `margin` of it."""
    return (np.abs(gap.real) < size.real / 2 + margin) & (np.abs(gap.imag) < size.imag / 2 + margin)


def _route_all(
    centres: Points, sizes: Points, arrows: list[tuple[int, int]]
) -> tuple[list[Points], int]:
    """Route short arrows first and loops last, and count those that still meet a box."""
    paths: dict[int, Points] = {}
    blocked = 0
    lengths = [abs(centres[a] - centres[b]) or np.inf for a, b in arrows]
    for k in np.argsort(lengths, kind="stable").tolist():
        a, b = arrows[k]
        if a == b:
            options = _loops(centres[a], sizes[a])
        else:
            options = _curves(centres[[a, b]], sizes[[a, b]], _OFFSET * ((b, a) in arrows))
        others = [box for box in range(len(centres)) if box not in (a, b)]
        gaps = options[..., np.newaxis] - centres[others]
        hits = _within(gaps, sizes[others], 3).sum(axis=(1, 2)) > 0
        cost = _COLLISION * hits + 3 * _within(gaps, sizes[others], 10).sum(axis=(1, 2))
        cost += 0.6 * np.arange(len(options))
        for path in paths.values():
            cost += _interference(options, path, 24 if a == b else 7)
        paths[k] = options[cost.argmin()]
        blocked += int(hits[cost.argmin()])
    return [paths[k] for k in range(len(arrows))], blocked


def _interference(options: Points, path: Points, room: float) -> Floats:
    """What it costs each option to run close to a path, or to end on its end."""
    distance = np.abs(options[:, ::2, np.newaxis] - path).min(axis=2)
    cost: Floats = (distance < room).sum(axis=1) + 4.0 * (np.abs(options[:, -1] - path[-1]) < room)
    return cost


def _curves(ends: Points, sizes: Points, offset: float) -> Points:
    """Ever more bent paths from the edge of one box to the edge of another."""
    left = 1j * (ends[1] - ends[0])
    start, end = ends + offset * left / abs(left)
    control = (start + end) / 2 + np.array(_BENDS)[:, np.newaxis] * left

    def points(t: Floats) -> Points:
        curve: Points = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        return curve

    fine = np.linspace(0, 1, 501)
    curves = points(fine)
    first = fine[_within(curves - ends[0], sizes[0], 1.5).argmin(axis=1), np.newaxis]
    last = fine[_within(curves - ends[1], sizes[1], 2).argmax(axis=1) - 1, np.newaxis]
    return points(first + (last - first) * _SAMPLES)


def _loops(centre: complex, size: complex) -> Points:
    """A path out of a box and back into it, on each of its sides."""
    outward = np.array([1j, -1, 1, -1j])[:, np.newaxis]
    middle = centre + outward.real * (size.real / 2 + 2) + 1j * outward.imag * (size.imag / 2 + 2)
    t = _SAMPLES
    aside = 8 * (1 - t) ** 3 + 90 * t * (1 - t) * (1 - 2 * t) - 8 * t**3
    loops: Points = middle + outward * (3 * _LOOP_SIZE * t * (1 - t) + 1j * aside)
    return loops


def _place_labels(
    centres: Points, sizes: Points, paths: list[Points], labels: Points
) -> tuple[Points, Floats]:
    """Give each label its best place in turn, a few times over; return the places and costs."""
    candidates = [
        _label_options(k, paths, size, centres, sizes) for k, size in enumerate(labels.tolist())
    ]
    places = np.full(len(labels), np.nan, dtype=complex)
    costs = np.zeros(len(labels))
    for k in np.tile(np.argsort([-(cost >= _COLLISION).sum() for _, cost in candidates]), 3):
        options, cost = candidates[k]
        places[k] = np.nan
        overlaps = _within(options[:, np.newaxis] - places, labels + labels[k], 3).sum(axis=1)
        cost = cost + 2 * _COLLISION * overlaps
        places[k], costs[k] = options[cost.argmin()], cost.min()
    return places, costs


def _label_options(
    k: int, paths: list[Points], size: complex, centres: Points, sizes: Points
) -> tuple[Points, Floats]:
    """Places left of, right of and upon arrow `k`, with their costs before other labels count."""
    path, along = paths[k], np.arange(6, len(_SAMPLES) - 7, 2)
    left = 1j * (path[along + 1] - path[along - 1])
    left /= np.abs(left)
    aside = left * (np.abs(left.real) * size.real / 2 + np.abs(left.imag) * size.imag / 2 + 3)
    options = np.concatenate([path[along] + aside, path[along] - aside, path[along]])
    upon = np.repeat([False, False, True], len(along))
    cost = np.tile(8 * np.abs(_SAMPLES[along] - 0.5), 3) + np.repeat([0, 0.2, 4], len(along))

    gaps = options[:, np.newaxis] - centres
    cost += 2 * _COLLISION * _within(gaps, sizes + size, 2).any(axis=1)
    cost += 2 * _within(gaps, sizes + size, 7).any(axis=1)
    own = _within(options[:, np.newaxis] - _finely(path), size, 1)
    cost += _COLLISION * (own.any(axis=1) & ~upon)
    ends = (np.abs(_finely(path) - path[-1]) < 10) | (np.abs(_finely(path) - path[0]) < 4)
    cost += _COLLISION * own[:, ends].any(axis=1)
    for other in paths[:k] + paths[k + 1 :]:
        gaps = options[:, np.newaxis] - _finely(other)
        cost += _COLLISION * _within(gaps, size, 1.5).any(axis=1)
        near = _within(gaps, size, 9).any(axis=1)
        # A label between two arrows could belong to either.
        cost += _UNCLEAR * np.where(upon, _within(gaps, size, 3).any(axis=1), near)
    return options, cost


def _finely(path: Points) -> Points:
    """Points so close along a path that no label fits between them."""
    return np.concatenate([path, (path[1:] + path[:-1]) / 2])
