"""Module paths that release 0.1.0 showed, and that have since moved. Importing `odebound` registers them."""

import sys

from odebound import methods
from odebound.methods import roots
from odebound.methods.roots import residuals

vars(methods)["implicit"] = sys.modules["odebound.methods.implicit"] = roots
sys.modules["odebound.methods.implicit.residuals"] = residuals
