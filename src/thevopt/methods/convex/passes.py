"""The interior-point method's vectors, and its fused passes over them in native/barrier.h."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.convex.standard import StandardForm
from thevopt.native.library import Record, kernel

_Pass = IntEnum(
    "_Pass",
    "ASSESS ADVANCE_AND_ASSESS ADVANCE RETARGET CENTRE DEFECT AFFINE AIMED CENTRED REFINED",
    start=0,
)
#: A pass returns this many weighted sums per section, and then maxima.
_SUMS, _FIGURES = 5, 8
#: Some tens of roundings, as in a sum over a row.
_ROUNDING = 1e-14
#: With vectors larger than this, what a pass writes has left the caches before it is read.
_CACHED_BYTES = 2e6
_SCRATCH = ("r", "diagonal", "du", "dv", "cu", "cv")


@dataclass(frozen=True)
class Regularisation:
    """What is added to the Newton matrix's diagonal. It changes the step, never the optimum."""

    primal_floor: float
    dual_floor: float
    #: A free variable also gets `target / (x^2 + typical^2)`, as if it had a bound some way off.
    target: float
    typical: float


@dataclass(frozen=True)
class Trial:
    """A longer step than the direction allows, and the range that its products should be in."""

    primal_step: float
    dual_step: float
    low: float
    high: float


@dataclass(frozen=True)
class Defect:
    """A direction's error in Newton's equations, in the constraints and in the costs."""

    total: tuple[float, float]
    #: The error that regularisation causes in a direction that is not refined.
    bent: tuple[float, float]
    #: What the error does to the duality gap.
    effect: float


@dataclass(frozen=True)
class Assessment:
    """The state of an iterate. Pairs of figures are for the primal and the dual problem."""

    mu: float
    #: Without the objective's constant.
    objectives: tuple[float, float]
    #: The largest entry of the residual in the constraints, and in the costs.
    residuals: tuple[float, float]
    #: The same without `q`: the error of the variables, and of the multipliers, as a ray.
    ray_errors: tuple[float, float]
    #: `c' x`, and `b' y`.
    slopes: tuple[float, float]
    #: The mean and the largest size of the variables, and of the multipliers.
    means: tuple[float, float]
    largest: tuple[float, float]

    @property
    def noise(self) -> tuple[float, float]:
        """The residuals that rounding alone can leave in the rows with the largest terms."""
        return _ROUNDING * self.largest[0], _ROUNDING * self.largest[1]


@dataclass(frozen=True)
class Step:
    """How far a direction can go, and what that does to the mean complementarity."""

    primal: float
    dual: float
    by_primal: float
    by_dual: float
    by_both: float

    def change_in_mu(self, primal: float, dual: float) -> float:
        return primal * self.by_primal + dual * self.by_dual + primal * dual * self.by_both


class Passes:
    """The point `(u, v)`, its residual `r`, a direction `(du, dv)` and a candidate `(cu, cv)`.

    Newton's equations for `K u + q = sign v` and `u v = target`, with `dv` eliminated, are

        (K + sign v/u) du = -r + sign rho/u,      dv = rho/u - v/u du,      rho = target - u v

    Methods that return figures are collective.
    """

    r: Floats
    diagonal: Floats
    du: Floats
    dv: Floats
    cu: Floats
    cv: Floats

    def __init__(self, form: StandardForm, u: Floats, v: Floats) -> None:
        self.form, self.u, self.v = form, u, v
        self._segments = form.layout.segments()
        self.allocate()

    def allocate(self) -> None:
        """Replace every vector but the point by untouched memory, which frees the old."""
        for name in _SCRATCH:
            setattr(self, name, self.form.layout.zeros())

    def assess(self, added: Regularisation) -> Assessment:
        """Set `r`, the Newton matrix's `diagonal`, and in `du` the right-hand side for target 0."""
        self.form.matrix.multiply(self.u, self.r)
        return self._assessment(*self._collective(_Pass.ASSESS, **vars(added)))

    def advance(self, primal: float, dual: float) -> None:
        """Step along the direction. The old `u` stays in `cu` until the next direction."""
        self._run(_Pass.ADVANCE, primal_step=primal, dual_step=dual)
        self.u, self.cu = self.cu, self.u

    def advance_and_assess(self, primal: float, dual: float, added: Regularisation) -> Assessment:
        """Do both in one pass and without a product, once `defect` has left the error `e` in `cu`.

        A step of `length` turns the residual into `(1 - length) r - length e`.
        """
        lengths = {"primal_step": primal, "dual_step": dual}
        figures = self._collective(_Pass.ADVANCE_AND_ASSESS, **lengths, **vars(added))
        self.u, self.cu = self.cu, self.u
        return self._assessment(*figures)

    def complete_affine(self, target: float) -> Step:
        """Measure the solution in `du` for the right-hand side of `assess`.

        It is replaced by the right-hand side for `rho = target - u v - du dv`.
        """
        return self._step(_Pass.AFFINE, target=target)

    def retarget(self, change: float) -> None:
        """Add to the target of that right-hand side."""
        self._run(_Pass.RETARGET, target=change)

    def complete_aimed(self) -> Step:
        """Set `dv` once `du` holds the solution for that right-hand side."""
        return self._step(_Pass.AIMED)

    def centre(self, trial: Trial) -> None:
        """Put in `cu` the right-hand side that moves the trial's products into their range."""
        self._run(_Pass.CENTRE, **vars(trial))

    def complete_centred(self, trial: Trial) -> Step:
        """Turn the solution in `cu` for `centre` into the candidate: direction plus correction."""
        return self._step(_Pass.CENTRED, **vars(trial))

    def defect(self, added: Regularisation) -> Defect:
        """Put in `cu` the direction's error in Newton's equations without regularisation."""
        self.form.matrix.multiply(self.du, self.cu)
        sums, most = self._collective(_Pass.DEFECT, **vars(added))
        total, bent, _ = np.maximum(most[:2], most[2:]).T
        effect = abs(sums[0, 0] + sums[2, 0]) + abs(sums[1, 0] + sums[3, 0])
        return Defect((total[1], total[0]), (bent[1], bent[0]), effect)

    def complete_refined(self) -> Step:
        """Turn the solution in `cu` for `defect` into the candidate."""
        return self._step(_Pass.REFINED)

    def accept(self) -> None:
        """Make the candidate the direction, and the direction the candidate."""
        self.du, self.cu, self.dv, self.cv = self.cu, self.du, self.cv, self.dv

    def _assessment(self, sums: Floats, most: Floats) -> Assessment:
        (cost, curved, *_), (sides, coupled, *_) = sums[0] + sums[2], sums[1] + sums[3]
        half = 0.5 * (curved - coupled) if self.form.quadratic else 0.0
        on_variables, on_constraints = np.maximum(most[:2], most[2:])
        counts = self.form.counts
        primal_mean = (sums[0, 3] + sums[2, 3]) / (counts[0] + counts[2] or 1.0)
        dual_mean = (sums[1, 3] + sums[3, 3] + sums[0, 4]) / (counts.sum() - counts[2] or 1.0)
        return Assessment(
            mu=sums[:, 2].sum() / (self.form.pairs or 1.0),
            objectives=(cost + half, sides - half),
            residuals=(on_constraints[0], on_variables[0]),
            ray_errors=(on_constraints[1], on_variables[1]),
            slopes=(cost, sides),
            means=(primal_mean, dual_mean),
            largest=(on_variables[2], on_constraints[2]),
        )

    def _step(self, kind: int, **numbers: float) -> Step:
        sums, most = self._collective(kind, **numbers)
        sums /= self.form.pairs or 1.0
        # A variable's u and a constraint's v are primal.
        ratios = np.maximum([max(most[0, 0], most[1, 1]), max(most[0, 1], most[1, 0])], 1e-30)
        by_primal, by_dual = sums[0, 0] + sums[1, 1], sums[0, 1] + sums[1, 0]
        return Step(1.0 / ratios[0], 1.0 / ratios[1], by_primal, by_dual, sums[:, 2].sum())

    def _run(self, kind: int, **numbers: float) -> Floats:
        vectors = {name: getattr(self, name) for name in ("u", "v", *_SCRATCH)}
        streams = self.u.nbytes > _CACHED_BYTES
        record = Record(kernel(), "Pass", q=self.form.q, streams=streams, **vectors, **numbers)
        figures = np.zeros((4, _FIGURES))
        kernel().call("sweep", self._segments, kind, record, figures)
        return figures

    def _collective(self, kind: int, **numbers: float) -> tuple[Floats, Floats]:
        figures, comm = self._run(kind, **numbers), self.form.tree.comm
        return comm.allreduce(figures[:, :_SUMS]), comm.allreduce(figures[:, _SUMS:], "max")
