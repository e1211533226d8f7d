"""For each verb, a question that is drawn for a system and that judges its answer."""

from hunt.judges.bound import Bound
from hunt.judges.consistent_set import ConsistentSet
from hunt.judges.control import BestControl, UnaidedBound
from hunt.judges.fits import ConfidenceSet, Fit
from hunt.judges.minimize import LowerBound, Minimize
from hunt.judges.relax import Relax
from hunt.judges.verify import Verify

QUESTIONS = {
    "bound": Bound,
    "relax": Relax,
    "lower_bound": LowerBound,
    "minimize": Minimize,
    "verify": Verify,
    "consistent-set": ConsistentSet,
    "fit": Fit,
    "confidence-set": ConfidenceSet,
    "control": BestControl,
    "value-function": UnaidedBound,
}
