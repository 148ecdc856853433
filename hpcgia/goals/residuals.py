"""How far sampled fields lie outside their bounds, and how that changes with the fields.

A magnitude's residual is side * (magnitude / limit - 1) and a phase's is its excess in radians; both are zero
inside the mask. This is the distance to the forward projection, relative to the bound.
"""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass

import numpy as np

from hpcgia.antenna.radiator import Rows
from hpcgia.arrays import Complex, Index, Real
from hpcgia.goals.bounds import UPPER, Bound
from hpcgia.goals.figures import plane_wave_phase
from hpcgia.goals.scaling import least_squares_level, rescale
from hpcgia.units import DB_PER_NEPER, amplitude

_TINY = 1e-30  # keeps a null from dividing by zero
# A step could push out the samples just inside their limit: within this share of it for each dB of inset.
_HOLD_BAND = 0.1
_FAR_ABOVE = 0.1  # below this excess the sideways curvature is under a tenth, and not worth a row


@dataclass(frozen=True)
class Term:
    """A bound on the samples in use: `sample` indexes the fields, and `weight` (n,) multiplies the
    residuals.
    """

    bound: Bound
    sample: Index
    limit: Real
    weight: Real

    @classmethod
    def of(cls, bound: Bound, emphasis: Real, place: Index | None = None) -> "Term":
        """Of the samples with an emphasis, renumbered by `place`; with no `place`, of all the bound's
        samples.
        """
        used = slice(None) if place is None else emphasis > 0
        limit_db = bound.limit_db[used]
        limit = limit_db / DB_PER_NEPER if bound.quantity == "phase" else amplitude(limit_db)
        sample = bound.sample if place is None else place[bound.sample[used]]
        return cls(bound, sample, limit, bound.weight * emphasis[used])


@dataclass(frozen=True)
class Linearized:
    """Residuals (m,) and their derivatives. `levels` has, for each free level, its rows and their unit
    slope.
    """

    rows: Rows
    residual: Real
    levels: list[tuple[Index, Real]]


class Misfit:
    """The terms' excess over their limits for fields (polarization, 2, T).

    Floating levels are found by `rule`, starting from `levels`; with the rule "held" they stay as given.
    A level multiplies a magnitude and is added to a phase.
    """

    def __init__(
        self,
        terms: list[Term],
        fields: Complex,
        heights_mm: Real | None = None,
        frequency_ghz: float = 0.0,
        rule: str = "exact",
        levels: dict[str, float] | None = None,
    ) -> None:
        self.fields = fields
        magnitude = np.maximum(np.abs(fields), _TINY)
        self.terms = [_at_peak(term, magnitude) if term.bound.peak else term for term in terms]
        self.values = [self._value(term, magnitude, heights_mm, frequency_ghz) for term in self.terms]
        self._place(rule, levels)

    def placed_anew(self, rule: str, levels: dict[str, float] | None) -> "Misfit":
        """That of the same fields, with other floating levels."""
        (misfit := copy(self))._place(rule, levels)
        return misfit

    def _place(self, rule: str, levels: dict[str, float] | None) -> None:
        self.rule, self.levels = rule, dict(levels or {})
        groups = defaultdict(list)
        for number, term in enumerate(self.terms):
            if term.bound.group:
                groups[term.bound.group].append(number)
        if rule != "held":
            self.levels = {group: self._level(group, numbers) for group, numbers in groups.items()}
        self.excess = [self._excess(number) for number in range(len(self.terms))]
        self.cost = sum(
            float(np.square(term.weight * np.maximum(excess, 0)).sum()) / 2
            for term, excess in zip(self.terms, self.excess, strict=True)
        )

    def excess_db(self) -> list[Real]:
        """Each term's excess over its drawn-in limit, in dB; negative inside it."""
        sides = [(term.bound.side, term.bound.quantity == "phase") for term in self.terms]
        return [
            DB_PER_NEPER * (excess if phase else side * np.log(np.maximum(1 + side * excess, _TINY)))
            for (side, phase), excess in zip(sides, self.excess, strict=True)
        ]

    def gradient(self) -> Complex:
        """G, shaped as the fields, such that the cost changes by Re(sum(conj(G) d fields))."""
        gradient = np.zeros_like(self.fields)
        for number, (term, excess) in enumerate(zip(self.terms, self.excess, strict=True)):
            outside = np.flatnonzero(excess > 0)
            pull = (
                np.conj(self._slope(number, outside)) * (term.weight[outside] ** 2 * excess[outside])[:, None]
            )
            np.add.at(gradient[term.bound.polarization].T, term.sample[outside], pull)
        return gradient

    def linearize(self, hold: float = 0.0) -> Linearized:
        """Rows for the samples outside the mask, and with weight `hold` for those just inside it."""
        polarizations, samples, slopes, residuals = [], [], [], []
        floating = defaultdict(list)
        count = 0
        for number, (term, excess) in enumerate(zip(self.terms, self.excess, strict=True)):
            bound = term.bound
            band = _HOLD_BAND * bound.inset_db if hold else 0.0
            chosen = np.flatnonzero(excess > -band)
            weight = term.weight[chosen] * np.where(excess[chosen] > 0, 1, np.sqrt(hold))
            slope = self._slope(number, chosen) * weight[:, None]
            sample, residual = term.sample[chosen], weight * np.maximum(excess[chosen], 0)
            if bound.group and self.rule == "exact":
                by_level = (
                    bound.side * weight * (1 if bound.quantity == "phase" else self.values[number][chosen])
                )
                floating[bound.group].append((count + np.arange(len(chosen)), by_level))
            if bound.side == UPPER and bound.quantity != "phase":
                # Far above its limit, a field also grows when it moves sideways in the complex plane. A
                # second row carries that curvature, which Gauss-Newton would miss.
                far = np.flatnonzero(excess[chosen] > _FAR_ABOVE)
                sideways = 1j * slope[far] * np.sqrt(1 - 1 / (1 + excess[chosen[far]]))[:, None]
                if bound.quantity == "ratio":
                    sideways[:, 0] = 0
                slope, sample = np.concatenate([slope, sideways]), np.concatenate([sample, sample[far]])
                residual = np.concatenate([residual, np.zeros(len(far))])
            polarizations.append(np.full(len(sample), bound.polarization))
            samples.append(sample)
            slopes.append(slope)
            residuals.append(residual)
            count += len(sample)
        levels = []
        for parts in floating.values():
            rows, by_level = (np.concatenate(part) for part in zip(*parts, strict=True))
            if len(rows):
                levels.append((rows, by_level / np.linalg.norm(by_level)))
        joined = Rows(np.concatenate(polarizations), np.concatenate(samples), np.concatenate(slopes))
        return Linearized(joined, np.concatenate(residuals), levels)

    def _value(self, term: Term, magnitude: Real, heights_mm: Real | None, frequency_ghz: float) -> Real:
        """A magnitude over its limit, or a phase less its limit."""
        copolar, crosspolar = magnitude[term.bound.polarization]
        match term.bound.quantity:
            case "copolar":
                return copolar[term.sample] / term.limit
            case "crosspolar":
                return crosspolar[term.sample] / term.limit
            case "ratio":
                return crosspolar[term.sample] / copolar[term.sample] / term.limit
        assert heights_mm is not None
        field = self.fields[term.bound.polarization, 0, term.sample]
        return plane_wave_phase(field, heights_mm[term.sample], frequency_ghz) - term.limit

    def _level(self, group: str, numbers: list[int]) -> float:
        terms = [self.terms[number] for number in numbers]
        value = np.concatenate([self.values[number] for number in numbers])
        weight = np.concatenate([term.bound.side * term.weight for term in terms])
        if terms[0].bound.quantity == "phase":
            return least_squares_level(weight, weight * value)
        if self.rule == "exact" or terms[0].bound.requirement not in ("ripple_db", "max_relative_db"):
            return least_squares_level(weight * value, -weight)
        if terms[-1].bound.peak:
            return 1 / value[-1]
        limit = np.concatenate([term.limit for term in terms])
        previous = 1 / self.levels[group] if group in self.levels else None
        used = slice(None) if weight.all() else weight != 0
        return 1 / rescale(self.rule, (value * limit)[used], limit[used], np.sign(weight[used]), previous)

    def _excess(self, number: int) -> Real:
        bound = self.terms[number].bound
        level = self.levels[bound.group] if bound.group else 1.0
        if bound.quantity == "phase":
            return bound.side * (self.values[number] + level)
        placed = self.values[number] * level
        return placed - 1 if bound.side == UPPER else 1 - placed

    def _slope(self, number: int, chosen: Index) -> Complex:
        """S (n, 2) such that the chosen excesses change by Re(S . d(copolar, crosspolar))."""
        term = self.terms[number]
        bound = term.bound
        field = self.fields[bound.polarization][:, term.sample[chosen]].T
        inverse = np.conj(field) / np.maximum(np.abs(field), _TINY) ** 2
        if bound.quantity == "phase":
            return bound.side * inverse * [-1j, 0]
        powers = {"copolar": [1, 0], "crosspolar": [0, 1], "ratio": [-1, 1]}[bound.quantity]
        return (bound.side + self.excess[number][chosen])[:, None] * inverse * powers


def _at_peak(term: Term, magnitude: Real) -> Term:
    top = [int(magnitude[term.bound.polarization, 0, term.sample].argmax())]
    return Term(term.bound, term.sample[top], term.limit[top], np.array([term.bound.weight]))
