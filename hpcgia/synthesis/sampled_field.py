"""The field at one set of samples under one condition: cell matrices in, fields and their misfit out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcgia.antenna.aperture import unit_power
from hpcgia.antenna.radiator import Radiator
from hpcgia.arrays import Complex, Index, Mask, Real
from hpcgia.goals.bounds import Bound, build_bounds
from hpcgia.goals.figures import Figures, measure
from hpcgia.goals.interference import interference_rows, with_interference
from hpcgia.goals.region import INTERFERENCE
from hpcgia.goals.residuals import Misfit, Term
from hpcgia.goals.samples import Samples


class SampledField:
    """Only the root has these. After `select`, `radiator` and `terms` cover just the working samples."""

    def __init__(self, condition: int, samples: Samples, one_scale: bool = False) -> None:
        self.condition, self.samples, self.aperture = condition, samples, samples.aperture
        self.bounds = build_bounds(samples, one_scale)
        self.subset: Index = np.empty(0, int)
        self.terms: list[Term] = []
        self.radiator: Radiator

    @cached_property
    def fine_radiator(self) -> Radiator:
        return self.radiator_to(None)

    def radiator_to(self, subset: Index | None) -> Radiator:
        """The figures, which are of all the samples, have the crosspolar field even where it is free."""
        bounded = any(bound.quantity in ("crosspolar", "ratio") for bound in self.bounds)
        return self.samples.radiator(subset, crosspolar=bounded or subset is None)

    def select(self, bounds: list[Bound], weights: list[Real]) -> None:
        """Work on the samples whose weights, an array for each bound, are not zero."""
        used = np.zeros(len(self.samples.points), bool)
        for bound, own in zip(bounds, weights, strict=True):
            used[bound.sample[own > 0]] = True
        subset = np.flatnonzero(used)
        if not np.array_equal(subset, self.subset):
            self.subset, self.radiator = subset, self.radiator_to(subset)
            self._heights = self.samples.points[subset, 2] if self.samples.near else None
        place = np.cumsum(used) - 1
        self.terms = [Term.of(bound, own, place) for bound, own in zip(bounds, weights, strict=True)]

    def forward(self, matrix: Complex) -> Complex:
        """Fields (polarization, 2, T) of the whole array's matrices (N, 2, 2)."""
        return self.radiator.forward(self.aperture.sources(matrix))

    def adjoint(self, fields: Complex) -> Complex:
        return self.aperture.sources_adjoint(self.radiator.adjoint(fields))

    def misfit(self, fields: Complex, rule: str, levels: dict[str, float] | None) -> Misfit:
        return Misfit(self.terms, fields, self._heights, self.aperture.frequency_ghz, rule, levels)

    def fine_fields(self, matrix: Complex) -> Complex:
        """`forward` at all the samples."""
        return self.fine_radiator.forward(self.aperture.sources(unit_power(self.aperture, matrix)))

    def fine_misfit(self, matrices: Sequence[Complex], bounds: list[Bound], weights: list[Real]) -> Misfit:
        terms = [Term.of(bound, own) for bound, own in zip(bounds, weights, strict=True)]
        heights = self.samples.points[:, 2] if self.samples.near else None
        return Misfit(terms, self.fields(matrices, fine=True), heights, self.aperture.frequency_ghz)

    def fields(self, matrices: Sequence[Complex], fine: bool = False) -> Complex:
        """From the matrices under all the conditions."""
        return (self.fine_fields if fine else self.forward)(matrices[self.condition])

    def pulled_back(self, condition: int, gradient: Complex, fields: Complex) -> list[Complex]:
        """What a `gradient` at these `fields` adds to that of one condition's matrices, if anything."""
        return [self.adjoint(gradient)] if condition == self.condition else []

    def figures(self, fine_fields: Complex) -> list[Figures]:
        return measure(self.samples, fine_fields)


class SampledInterference(SampledField):
    """A carrier and the others' interference, as `goals.interference` has them. It has no Jacobian.

    `feeds` has each one's field at the carrier's samples. Theirs follow its own along the first axis.
    """

    def __init__(self, carrier: SampledField, feeds: Sequence[SampledField], interfering: Mask) -> None:
        super().__init__(carrier.condition, carrier.samples)
        self.bounds = [replace(bound, requirement=INTERFERENCE) for bound in self.bounds]
        chosen = np.flatnonzero(interfering.any(1)).tolist()
        self._parts, self._interfering = [carrier, *(feeds[n] for n in chosen)], interfering[chosen]

    def select(self, bounds: list[Bound], weights: list[Real]) -> None:
        for part in self._parts:
            part.select(bounds, weights)
        self.terms, self._heights = self._parts[0].terms, None

    def fields(self, matrices: Sequence[Complex], fine: bool = False) -> Complex:
        fields = np.array([part.fields(matrices, fine) for part in self._parts])
        fields[0] = with_interference(fields[0], fields[1:], self._interfering)
        return fields.reshape(-1, *fields.shape[2:])

    def pulled_back(self, condition: int, gradient: Complex, fields: Complex) -> list[Complex]:
        fields, found = fields.reshape(len(self._parts), -1, *fields.shape[1:]), []
        gradient = gradient[: fields.shape[1]]
        for number, part in enumerate(self._parts):
            if part.condition == condition:
                own = gradient * [[1], [0]]
                if number:
                    share = fields[number, :, 0] / np.maximum(fields[0, :, 1].real, 1e-30)
                    own[:, 0] = gradient[:, 1].real * share * self._interfering[number - 1, :, None]
                found.append(part.adjoint(own))
        return found

    def figures(self, fine_fields: Complex) -> list[Figures]:
        return interference_rows(super().figures(fine_fields))
