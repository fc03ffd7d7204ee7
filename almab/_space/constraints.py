"""Linear constraints on numeric factors. A factor that does not apply counts as 0.

C constraints, F factors:  lower <= matrix @ codes <= upper, with each row scaled by what the ranges let it vary.
"""

import ast
from collections.abc import Mapping, Sequence

import numpy as np

from almab._space.factors import Choice, Factor, Levels
from almab._space.rules import Expression

_TOLERANCE, _STRICT_MARGIN = 1e-11, 1e-6
_MIXING_STEPS = 60


def _linear(expression: Expression, node: ast.expr) -> np.ndarray:
    """A weight for each factor, and then the constant."""
    names, terms = list(expression.factors), np.zeros(len(expression.factors) + 1)
    if not any(isinstance(each, ast.Name) and each.id[0] == "v" for each in ast.walk(node)):
        try:
            terms[-1] = expression.compiled(node)(*[0] * len(expression.names)) + 0.0
        except (ArithmeticError, TypeError) as error:
            raise expression.refusal(f"needs a number where it has `{expression.shown(node)}`.") from error
        return terms
    if isinstance(node, ast.Name):
        if isinstance(expression.factors[name := expression.name_of(node)], Choice):
            raise expression.refusal(f"uses the Choice {name!r}. Make that Levels, or use forbidden=.")
        terms[names.index(name)] = 1
        return terms
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _linear(expression, node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        a, b = _linear(expression, node.left), _linear(expression, node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            return a + b if isinstance(node.op, ast.Add) else a - b
        if isinstance(node.op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
            return a * b[-1] if a[:-1].any() else b * a[-1]
        if isinstance(node.op, ast.Div) and not b[:-1].any() and b[-1]:
            return a / b[-1]
    raise expression.refusal(f"is not linear at `{expression.shown(node)}`. Use forbidden= for such a rule.")


def _comparisons(expression: Expression, node: ast.expr) -> list[tuple[np.ndarray, type]]:
    """Each as (left - right, its operator)."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [each for part in node.values for each in _comparisons(expression, part)]
    usable = ast.Eq | ast.Lt | ast.LtE | ast.Gt | ast.GtE
    if not isinstance(node, ast.Compare) or not all(isinstance(operator, usable) for operator in node.ops):
        raise expression.refusal("must compare sums with ==, <= or >=. Use forbidden= for any other rule.")
    sides = [_linear(expression, side) for side in (node.left, *node.comparators)]
    return [(a - b, type(operator)) for a, b, operator in zip(sides, sides[1:], node.ops, strict=False)]


class Constraints:
    def __init__(self, texts: Sequence[str], factors: Mapping[str, Factor]) -> None:
        self.texts, self._factors = list(texts), list(factors.values())
        ends = np.array([(0, 0) if isinstance(f, Choice) else (f.low, f.high) for f in self._factors], dtype=float)
        self._low, self._high = ends.T
        self._spans = np.maximum(self._high - self._low, 1e-3 * np.abs(ends).max(1))
        rows, self._sources = [], []
        for text in self.texts:
            expression = Expression(f"The constraint {text!r}", text, factors)
            for terms, operator in _comparisons(expression, expression.tree):
                if not np.isfinite(terms).all() or not (size := np.abs(terms[:-1]) @ self._spans):
                    raise expression.refusal("must depend on a factor, with finite weights.")
                level, margin = -terms[-1] / size, _STRICT_MARGIN * (operator in (ast.Lt, ast.Gt))
                lower = -np.inf if operator in (ast.Lt, ast.LtE) else level + margin
                upper = np.inf if operator in (ast.Gt, ast.GtE) else level - margin
                rows.append([*terms[:-1] / size, lower, upper])
                self._sources.append(text)
        table = np.array(rows).reshape(len(rows), len(factors) + 2)
        self._matrix, self._lower, self._upper = table[:, :-2], table[:, -2], table[:, -1]
        self.involved: np.ndarray = np.asarray(self._matrix.any(0))
        self._spreads: dict[tuple[bytes, int], np.ndarray] = {}

    def met_by(self, codes: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
        sums = np.nan_to_num(codes) @ self._matrix.T
        return ((sums >= self._lower - tolerance) & (sums <= self._upper + tolerance)).all(1)

    def repaired(self, codes: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Settable values near `codes` that mostly meet the constraints; the caller drops any that do not.

        Stepped factors settle one by one, the coarsest first, and the others make up the difference.
        """
        free = self.involved & ~held & ~np.isnan(codes)
        values = self._projected(np.nan_to_num(codes), free)
        stepped = [j for j in np.flatnonzero(free.any(0)) if np.isfinite(self._factors[j].count)]
        for j in sorted(stepped, key=lambda j: -self._spans[j] / max(self._factors[j].count - 1, 1)):
            values[:, j] = np.where(free[:, j], self._factors[j].nearest(values[:, j]), values[:, j])
            free[:, j] = False
            values = self._projected(values, free)
        unit = 10 ** (6 - np.floor(np.log10(np.where(self.involved, self._spans, 1))))
        plain = np.rint(values * unit) / unit + 0.0  # nobody can weigh out 0.9999999999999626 of a part
        values = np.where(
            self.involved & (np.abs(values - plain) < 1e-12 * self._spans),
            plain.clip(self._low, self._high),
            values,
        )
        return np.where(np.isnan(codes), np.nan, values)

    def _projected(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Least squares onto whatever is broken. A constraint once broken, or a bound once hit, stays tight."""
        weights, loose = free * self._spans**2, self._lower < self._upper
        aim = np.tile(np.where(loose, np.nan, self._lower), (len(values), 1))
        for _ in range(len(self._lower) + int(self.involved.sum())):
            sums = values @ self._matrix.T
            # Aim a hair inside, so that the user's own arithmetic agrees.
            aim = np.where(loose & (sums < self._lower + 5e-14) & (sums != self._lower), self._lower + 1e-13, aim)
            aim = np.where(loose & (sums > self._upper - 5e-14) & (sums != self._upper), self._upper - 1e-13, aim)
            missing = np.nan_to_num(aim - sums) * weights.any(1, keepdims=True)
            if not len(rows := np.flatnonzero(np.abs(missing).max(1) > 1e-14)):
                break
            tight = ~np.isnan(aim[rows, :, None]) * self._matrix
            pull = tight * weights[rows, None]
            normal = pull @ tight.swapaxes(1, 2) + 1e-13 * np.eye(len(self._lower))
            moved = values[rows] + (np.linalg.solve(normal, missing[rows, :, None]) * pull).sum(1)
            values[rows] = np.where(free[rows], np.minimum(np.maximum(moved, self._low), self._high), moved)
            weights[rows] *= values[rows] == moved
        return values

    def spread(self, held: np.ndarray, seed: int) -> np.ndarray:
        """Points spread evenly over the feasible region, and some of its corners. `held` is NaN where free."""
        held = np.where(self.involved, held, np.nan)
        if (key := (held.tobytes(), seed)) not in self._spreads:
            if len(self._spreads) > 16:
                self._spreads.clear()
            self._spreads[key] = self._walked(
                held, 2048 if np.isnan(held).all() else 512, np.random.default_rng(seed)
            )
        return self._spreads[key]

    def _walked(self, held: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Hit-and-run along the points' own differences suits any shape, however thin, and keeps equalities."""
        everything = np.ones(len(self._lower), bool)
        if self._corner(np.zeros(len(held)), held, everything) is None:
            raise ValueError(self._contradiction(held))
        axes = np.diag(1 / np.where(self.involved, self._spans, 1))[self.involved]
        directions = np.vstack([axes, self._matrix])
        found = (self._corner(direction, held, everything) for direction in np.vstack([directions, -directions]))
        corners = np.array([corner for corner in found if corner is not None])
        points = rng.dirichlet(np.full(len(corners), 0.5), count) @ corners
        loose, (low, high) = self._lower < self._upper, self._bounds(held)
        walls = np.vstack([self._matrix[loose], axes])
        lower, upper = np.append(self._lower[loose], axes @ low), np.append(self._upper[loose], axes @ high)
        for _ in range(_MIXING_STEPS):
            direction = points[rng.permutation(count)] - points[rng.permutation(count)]
            here, speed = points @ walls.T, direction @ walls.T
            speed = np.where(np.abs(speed) < 1e-10, np.nan, speed)
            reach = np.array([(lower - here) / speed, (upper - here) / speed])
            ends = np.fmax.reduce(reach.min(0), 1), np.fmin.reduce(reach.max(0), 1)
            back, forth = np.nan_to_num(ends, posinf=0, neginf=0).clip(-30, 30)
            points = points + (back + rng.random(count) * (forth - back))[:, None] * direction
        return np.vstack([points, corners]).clip(low, high)

    def _bounds(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        optional = np.array([factor.when is not None for factor in self._factors])
        low, high = (
            np.where(optional, self._low.clip(None, 0), self._low),
            np.where(optional, self._high.clip(0), self._high),
        )
        return np.where(np.isnan(held), low, held), np.where(np.isnan(held), high, held)

    def _corner(self, direction: np.ndarray, held: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """The settable point furthest along `direction` under the constraints `rows`, if there is any."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        base, high = self._bounds(held)
        parts: list[tuple[int, float, float, bool]] = []  # factor, size of one unit, most units, whether whole
        for j in np.flatnonzero(self.involved & (base < high)).tolist():
            factor = self._factors[j]
            if factor.when is not None or not np.isfinite(factor.count):
                parts.append((j, high[j] - base[j], 1, False))
            elif isinstance(factor, Levels):
                parts += [(j, value - base[j], 1, True) for value in factor.values[1:]]
            else:
                parts.append((j, getattr(factor, "spacing", 1), factor.count - 1, True))
        owners, sizes, most, whole = map(np.array, zip(*parts, (0, 0.0, 0, False), strict=True))
        lift = (np.arange(len(base))[:, None] == owners) * sizes
        one_level = [(owners == j) & whole for j, f in enumerate(self._factors) if isinstance(f, Levels)]
        # Scaled up, or the solver's own tolerance would swallow the margin of a strict inequality.
        matrix, offset = 1e3 * self._matrix[rows], self._matrix[rows] @ base
        limits = [
            LinearConstraint(matrix @ lift, 1e3 * (self._lower[rows] - offset), 1e3 * (self._upper[rows] - offset))
        ]
        limits += [LinearConstraint(picks, 0, 1) for picks in one_level]
        options = {"node_limit": 2000}
        found = milp(
            -direction @ lift, constraints=limits, integrality=whole, bounds=Bounds(0, most), options=options
        )
        return None if found.x is None else base + lift @ np.where(whole, found.x.round(), found.x)

    def _contradiction(self, held: np.ndarray) -> str:
        """Names constraints that cannot hold together, and none that could be left out."""
        blamed = list(self.texts)
        for text in self.texts:
            rest = [each for each in blamed if each != text]
            if rest and self._corner(np.zeros(len(held)), held, np.isin(self._sources, rest)) is None:
                blamed = rest
        subject = f"The constraint{'s' * (len(blamed) > 1)} {' and '.join(map(repr, blamed))}"
        within = "the fixed values" if (~np.isnan(held) & self.involved).any() else "the factors' ranges and steps"
        return f"{subject} cannot be met with {within}."
