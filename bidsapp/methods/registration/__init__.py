"""Bayesian functional registration of activation maps, in a plane or a volume.

The method is that of Wang, Datta and Lindquist (2022), "Bayesian functional registration of fMRI
activation maps". docs/registration.md has the mathematics and the departures from the paper.
"""

from bidsapp.methods.registration._credible import covered_share
from bidsapp.methods.registration._model import Lambdas
from bidsapp.methods.registration._prior import Prior
from bidsapp.methods.registration._register import register
from bidsapp.methods.registration._resampling import Resampler, make_resampler
from bidsapp.methods.registration._result import Registration
from bidsapp.methods.registration._selection import Trial
from bidsapp.methods.registration._settings import Settings
from bidsapp.methods.registration._stan import compiled_program, stan_program
from bidsapp.methods.registration._template import build_template

__all__ = [
    "Lambdas",
    "Prior",
    "Registration",
    "Resampler",
    "Settings",
    "Trial",
    "build_template",
    "compiled_program",
    "covered_share",
    "make_resampler",
    "register",
    "stan_program",
]
