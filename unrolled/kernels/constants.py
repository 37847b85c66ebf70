"""The detector's constants that the kernels are compiled with.

`import unrolled` loads this module. A constant that a user replaces later, while Python runs, is therefore
never compiled into a kernel, where it would outlast the replacement.
"""

from unrolled.detector import learned, observation
from unrolled.detector.chains import markov
from unrolled.detector.linear import guards, lmmse, noise, site_features, vamp
from unrolled.detector.readout import suspicion
from unrolled.detector.search import caution, list_search, tree_search
from unrolled.detector.slabs import sparse_bayes
from unrolled.receiver.slabs import channel_belief, joint

FIRST_NOISE_SHARE, MAX_SAMPLE = observation.FIRST_NOISE_SHARE, observation.MAX_SAMPLE
MIN_NOISE, MAX_NOISE, MIN_FREEDOM = observation.MIN_NOISE, observation.MAX_NOISE, noise.MIN_FREEDOM
NEGLIGIBLE_POWER = suspicion.NEGLIGIBLE_POWER

# The linear stages
MAX_ESTIMATE, MIN_PRECISION, NO_MESSAGE = (
    observation.MAX_ESTIMATE,
    observation.MIN_PRECISION,
    guards.NO_MESSAGE,
)
MIN_SHARE, MAX_SHARE, MAX_VAMP_SHARE = guards.MIN_SHARE, guards.MAX_SHARE, vamp.MAX_SHARE
MAX_SITE_VARIANCE, LOADING, MIN_LEVERAGE = guards.MAX_SITE_VARIANCE, lmmse.LOADING, lmmse.MIN_LEVERAGE
MAX_WEIGHTED_STEP, MAX_MISFIT = learned.MAX_WEIGHTED_STEP, site_features.MAX_MISFIT
FEATURES, LIMIT = learned.Correction.FEATURES, learned.Correction.LIMIT

# The slabs and the chain
FIRST_PRECISION, RAREST = sparse_bayes.SparseBayesSlab.FIRST_PRECISION, markov.RAREST
MANY_BLOCKS, SHORT_BLOCK, STEP, TINY = joint.MANY_BLOCKS, joint.SHORT_BLOCK, joint.STEP, channel_belief.TINY

# The last stages
BASE, MAX_WIDTH, ONSET = caution.BASE, caution.MAX_WIDTH, caution.ONSET
PER_MISFIT, PER_SPARE = caution.PER_MISFIT, caution.PER_SPARE
MIN_PROBABILITY, MIN_VARIANCE = list_search.MIN_PROBABILITY, list_search.MIN_VARIANCE
DROPPED_WEIGHT, HORIZON, NEGLIGIBLE = tree_search.DROPPED_WEIGHT, tree_search.HORIZON, tree_search.NEGLIGIBLE
