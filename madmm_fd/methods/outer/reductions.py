"""How exactly a step solves the PDE, and minimises its model. Less is quicker, up to a point."""

import numpy as np

from madmm_fd.contract.reduced import Hessian
from madmm_fd.methods.outer.learning import knows_no_state
from madmm_fd.methods.outer.pace import Pace
from madmm_fd.tuning import Accuracy, Models


class Reductions:
    def __init__(self, pace: Pace, is_quadratic: bool, has_prior: bool) -> None:
        self._pace, self._is_quadratic, self._has_prior = pace, is_quadratic, has_prior
        self._solve_factor, self._last_unbalanced = 1.0, np.inf
        #: For the model's reduction, and for its tolerance.
        self.model_factor = 1.0

    @property
    def is_utmost(self) -> bool:
        return self._solve_factor == Accuracy.exact

    def make_utmost(self) -> None:
        self._solve_factor, self.model_factor = Accuracy.exact, Accuracy.utmost_model_factor

    def sharpen_solves(self) -> None:
        self._solve_factor = max(self._solve_factor / Accuracy.sharper, Accuracy.exact)

    def of_solves(self, hessian: Hessian, unbalanced: float, tolerance: float) -> float:
        """The last solves need only bring their error below the tolerance."""
        reduction = self._tight(hessian)
        if hessian.modulus and unbalanced:
            enough = Accuracy.of_tolerance * tolerance * hessian.modulus / unbalanced
            reduction = np.clip(enough, reduction, Accuracy.loose)
        return float(max(self._solve_factor * reduction, Accuracy.exact))

    def was_tight(self, hessian: Hessian, reduction: float) -> bool:
        """Whether a solve was meant to be accurate, and could be more so."""
        return Accuracy.exact < reduction <= self._solve_factor * self._tight(hessian)

    def of_model(self, hessian: Hessian) -> float:
        """A model need not be minimised much better than it fits."""
        if hessian.is_factorised and self._is_quadratic:
            return self.model_factor * Accuracy.exact_model
        if hessian.is_exact:
            return self.model_factor * Accuracy.good_model
        contraction = min(self._pace.contractions(2), default=float(knows_no_state(hessian)))
        fitted = Accuracy.of_contraction * contraction
        return self.model_factor * float(np.clip(fitted, Accuracy.good_model, Accuracy.rough_model))

    def watch_residual(self, unbalanced: float, tolerance: float) -> None:
        """An error in z shows up to ‖S‖²/α times as large in the gradient. So steps that are
        already within the tolerance may still be too rough for the stopping rule to see it."""
        is_near = min(self._pace.lengths[-1:], default=np.inf) < Accuracy.near * tolerance
        if is_near and unbalanced > Models.poor * self._last_unbalanced:
            sharper = self.model_factor / Accuracy.sharper_model
            self.model_factor = max(sharper, Accuracy.utmost_model_factor)
        self._last_unbalanced = unbalanced

    def _tight(self, hessian: Hessian) -> float:
        """A model learns from differences of gradients, whose errors grow with its condition."""
        if self._has_prior:
            return Accuracy.tightest_for_learning
        most = Accuracy.without_coarse_model if knows_no_state(hessian) else Accuracy.tight
        if hessian.is_exact or not hessian.modulus:
            return most
        needed = Accuracy.for_learning * np.sqrt(hessian.modulus / (hessian.highest or np.inf))
        return float(np.clip(needed, Accuracy.tightest_for_learning, most))
