"""Every tuned constant of the default fit, with its reason. docs/method.md says where each acts.

Floors that only keep a division finite, and sizes of batches in memory, stand where they are used.
"""

# Priors that are not learnt, in units of a feature's spread or of its linear predictor.

#: The standard deviation of an intercept. Log odds and log rates of ±10 stay within reach.
INTERCEPT_SD = 5.0
#: That of a standardised covariate's slope. It keeps the slope finite under perfect separation.
SLOPE_SD = 2.0
#: That of a standardised predictor's effect on a score. Subtypes can lie ten within-group standard
#: deviations apart, and any effect that can be estimated at all is then hardly shrunk.
EFFECT_SD = 10.0
#: The least standard deviation of a term of the trend, from which it can still grow again.
TREND_SD_FLOOR = 0.01
#: That of a family's own parameter, on its unconstrained scale: a factor of 20 either way.
PARAMETER_SD = 1.5
#: The rate of a noise precision's exponential prior, where none is learnt. It is nearly flat.
NOISE_RATE = 0.01
#: A site's noise scale is drawn towards 1 as if by this many cells. That allows it a factor of
#: two either way, the range between scanners.
SITE_CELLS = 10.0

# When to stop.

#: An iteration has converged if it gains less than this for each observed cell, plus `TOLERANCE`.
#: The ELBO's own sampling error is far larger: about the root of the number of cells.
TOLERANCE_PER_CELL = 1e-5
TOLERANCE = 0.003
#: The gain is averaged over this many iterations, since accelerated steps are uneven.
WINDOW = 3
#: The search for the structure stops this many times sooner; it only compares structures.
ROUGHNESS = 3.0
#: The most iterations for one candidate structure. By then only dying factors still move.
SEARCH_ITERATIONS = 60
#: Steps of the EM for a prior on variances, between two passes over the data. They are far cheaper
#: than a pass, and with one alone that prior is the last thing to converge.
HYPERPRIOR_STEPS = 10

# Which factors there are.

#: A factor must exceed the largest eigenvalue of noise by this many Tracy-Widom scales, which
#: noise does about once in a hundred times.
MARGIN = 2.0
#: A factor loads on a block if its loadings' means make more than this share of their second
#: moment. That is a mean square of their t statistics above 1.43.
RELEVANCE = 0.3
#: What a learnt prior variance must add to the ELBO. Under the null, twice its gain is at most
#: chi-squared on one degree of freedom, which exceeds 4 less than once in 20 times.
WORTH = 2.0
#: A block's own factor may cost this much and stay, since scores that mix with other factors' make
#: the ELBO too low. In simulations most true weak factors cost less, and most surplus ones more.
ALLOWANCE = 3.0
#: Equally strong factors raise the estimate of the noise and so hide each other. The first
#: proposal, and the test of sharing, therefore take this many principal axes beyond those found.
SPARE_AXES = 2
#: Blocks' proposals whose scores correlate above one less this are taken for one. Their difference
#: is then mostly noise, and as a factor it would split the true one.
NOVELTY = 0.08

#: With this many subjects for each of their directions, two blocks keep the common factors that the
#: test supports. As in a regression, a tenth of what they do not share then looks shared.
SUBJECTS_PER_DIRECTION = 10
#: The most iterations in which the scores' correlations are learnt. Their sizes settle in about
#: ten; later the axes only creep towards the sample's chance correlations, and predictions worsen.
CORRELATION_ITERATIONS = 15

# What is named as shared.

#: The false-discovery rate. At 5%, one fit in 20 of unrelated blocks would name a joint component.
LEVEL = 0.01
#: Random signs for each test: the fewest with which a p-value can reach a tenth of `LEVEL`.
FLIPS = 999
#: Scores are winsorised at this multiple of their 90th absolute percentile, 3.3 standard
#: deviations of a normal one, so that an outlier cannot mask the sharing of everyone else.
WINSOR = 2.0

# The outcome.

#: A prior that bets on one block leaves the others this share of its variance for each feature.
ASIDE = 0.05
#: So many features at a time, the likeliest, may get an effect of their own. The cost is cubic in
#: them. That is several times as many as the prior expects, and more are left to the ridge penalty.
SINGLE_CANDIDATES = 60
#: The prior sd of the logarithm of the classes' calibration slope: within a factor of 1.6 of 1.
CALIBRATION_SD = 0.25
#: So many principal contrasts of the classes get a slope each, and the rest share the last one.
#: Each slope costs a pass over all classes, so one for every contrast would be quadratic in them.
CALIBRATION_SLOPES = 4
#: Its linear predictors have settled when they move by this share of their standard deviations,
#: which changes a log loss in the third digit.
OUTCOME_TOLERANCE = 0.1
#: The most times that its priors are learnt. Only classes that are separated need so many, since
#: their coefficients keep growing while their probabilities no longer change.
OUTCOME_ROUNDS = 8

# Missing and censored cells.

#: While fewer cells than this are missing, the search takes them for variables, which costs as
#: little as complete data. With more, that bound is too loose to compare structures by.
FEW_MISSING = 0.25
#: In the search, cells share an average weight, and a measured cell's step is too long by one over
#: that. Steps that are more than twice too long would diverge.
LEAST_WEIGHT = 0.5
#: From this share of a block's cells on, the search gives each censored cell its own weight, at
#: several times the cost. At 60%, average weights lost a weak factor in one simulation of five.
MOSTLY_CENSORED = 0.5

# Families that are not Gaussian.

#: A pseudo-observation moves at most this share of the way at once; whole steps oscillate.
DAMPING = 0.7
#: It pulls its linear predictor at most this far, where Newton's step would overshoot by hundreds.
PULL = 4.0
#: Its linear predictor counts as no wider than this: odds or rates that vary 3,000-fold either way.
WIDEST_SD = 4.0
#: Before the first move it counts as this narrow, so that a count's expected rate is near its own.
FIRST_SD = 0.25
#: A residual is cut off at this many standard deviations, since a rare count's is large by itself.
RESIDUAL_LIMIT = 4.0
#: Scores have settled, near enough for a start, when they move by less than this.
SETTLED = 0.01
#: Gauss-Hermite nodes for an expected log density; and in the search, the fewest possible.
NODES = 5
SEARCH_NODES = 3
#: Through a curved link function or a limit, a few factors show in the residuals as many more of
#: their products, and each cell costs the square of the rank. In a model with such a block, every
#: block therefore proposes at most this many more than it has.
AT_ONCE = 8
