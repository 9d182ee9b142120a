"""The limits on evaluations, and the exception that ends an iteration at one of them."""

from basin._core.runtime import counting
from basin.framework.termination import Stop, TerminationReason


class BudgetSpentError(Exception):
    """Unwinds an iteration that would pass a budget. The executor turns it into a clean stop."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop.message)
        self.stop = stop


class Budget(counting.Budget):
    """Counts calls, and refuses those that would pass ``max_nfev`` or ``max_njev``."""

    def refusal(self, of_derivatives: bool) -> BudgetSpentError:
        """The exception for a call that does not fit."""
        if of_derivatives:
            return BudgetSpentError(out_of_derivatives(self.max_njev))
        return BudgetSpentError(out_of_evaluations(self.max_nfev))


def out_of_evaluations(limit: float) -> Stop:
    """The stop at the limit on calls of the cost or the residuals."""
    return Stop(TerminationReason.MAX_COST_EVALS, f"reached the limit of {limit:.0f} evaluations")


def out_of_derivatives(limit: float) -> Stop:
    """The stop at the limit on calls of the gradient or the Jacobian."""
    message = f"reached the limit of {limit:.0f} gradient evaluations"
    return Stop(TerminationReason.MAX_GRADIENT_EVALS, message)
