"""The false-alarm levels and the limits of the analysis, each with its reason.

Constants that belong to one algorithm, such as its tolerances and batch sizes, stand beside it.
"""

# False-alarm levels: the chance that shot noise alone raises the alarm anywhere in one run.

#: A term is significant, and the scan proposes it for the model.
FALSE_ALARM = 0.05
#: A flag or a warning of one kind is raised. There are about ten kinds, which share FALSE_ALARM.
FLAG_LEVEL = 0.005
#: One quantity differs from zero, so that a ratio or a lifetime is worth quoting.
RESOLVED_LEVEL = 0.05
#: A qubit's shift is decay, whose flips are then left out of its rates. A false alarm would add the
#: large error of the shift to those rates, so the level is strict. It holds for each qubit alone.
DECAY_LEVEL = 1e-4
#: A stated design is rejected when the logarithm of the evidence against it passes this. That
#: happens to a true design less than once in 10⁵ times.
DESIGN_LOG_EVIDENCE = 12.0
#: A large joint rate varies with the settings, which caps its score. Evidence against independence
#: that is stronger than needed by the margin, a factor, raises that score by up to the credit.
SUSPICION_MARGIN, SUSPICION_CREDIT = 1.5, 2.5

# What is large. With enough shots every model fails a test on a real device. The error bars carry
# whatever is significant, and a flag is raised only if it also passes one of these.

#: A change or a disagreement of the error rate, as a share of the block's infidelity. The gates of
#: one device differ by about twice as much, so less would hardly change a choice among them.
LARGE_SHARE = 0.2
#: The same for an angle, as a frequency in hertz: about twice what a good transmon's wanders.
#: Layers that are shorter than the time in seconds, or of unknown length, count as that long. That
#: gives 3 mrad, which adds up to a third of a radian in a hundred gates.
LARGE_FREQUENCY, GATE_TIME = 5e3, 100e-9
#: The root mean square by which mean outcomes miss the model. It is built to hold to this much; see
#: LARGEST_MODEL_ERROR.
LARGE_MISS = 0.02
#: Pulses that turn 3% too far look like a rotation by this angle. Calibrated ones do better.
LARGEST_PULSE_ERROR = 0.1

# Limits of the method.

#: About what one unexpected outcome adds to a sum over shots. No error bar is below this share of
#: the shots, so that "none seen" is not reported as "exactly none".
ONE_EVENT = 4.5
#: If θ is measured to σ, then θ² - σ² is given the variance 4θ²σ² plus this times σ⁴. With it, 1.96
#: standard errors cover the true square at least 94% of the time, whatever that is.
SKEW_OF_SQUARE = 10.0
#: With fewer random settings at a depth, their scatter gives error bars that may be too small.
FEW_SETTINGS = 100
#: With fewer than this at depth one, a draw of settings can miss whole kinds of error of a block.
THIN_SETTINGS = 32
#: A detector with less contrast is close to a coin toss.
LEAST_CONTRAST = 0.2
#: Near an infidelity of one half, a channel no longer has a unique generator.
STRONG_INFIDELITY = 0.45
#: Depths whose mean times lie further apart than this share of the run were not interleaved. Two
#: that ran one after the other are 0.5 apart.
APART_IN_TIME = 0.35
#: One linear step of the fit is accurate over this many standard errors.
LINEAR_RANGE = 4.0
#: So the fit expands about a point that holds only the deviations which such a step cannot reach:
#: in part from the first score, and whole from the second. A ramp lets the iteration settle.
PILOT_SCORES = 2.5, 3.5
#: The same for a block's coherences, of which there are up to 204.
PILOT_COHERENCE_SCORES = 3.5, 4.5
#: The same for an angle under a twirl. Its square is then measured far better than its sign, so an
#: expansion about the wrong sign would confirm itself. Noise alone must never get there.
PILOT_TWIRL_SCORES = 4.5, 5.5
#: The same for an accumulated angle in radians, whose square a linear step leaves out.
PILOT_ANGLES = 0.1, 0.2
#: A measured qubit is flagged if its deepest rows and the others differ significantly in an error,
#: and by more than this share of it. That is about how much such errors change from day to day.
LARGEST_RECORD_GAP = 0.25
#: A rotation of the measured axes is fitted if the gate's errors cannot mimic this much of it.
LEAST_TILT_SEPARATION = 0.2
#: A residual that the fit itself removes to within this share of its variance tests nothing.
LEAST_FREEDOM = 0.02
#: A depth is used only if shallower ones fix its accumulated angles to this error, in radians.
#: That leaves over three standard errors to the half turn at which the phase would wrap.
LARGEST_PHASE_ERROR = 0.85
#: Depths whose angles are predicted to this error, and then found within twice as much, are added
#: in one step. That saves time, and is well inside the range from which the fit converges.
CLOSE_PHASE = 0.25
#: A depth is left out if its outcomes differ from the prediction of the shallower ones as much as a
#: rotation by this angle would make them, in radians. The fit could settle on a wrong branch.
LARGEST_MISS_ANGLE = 1.3
#: The scan of pairs is of first order in the crosstalk. It stops at the depth where a block's
#: accumulated angle spreads by this many radians; a sine is then 8% below its argument.
LARGEST_SCANNED_ANGLE = 0.7
#: It also stops where one of the block's Paulis has decayed to this share of itself.
LEAST_SCANNED_SIGNAL = 0.3
#: It reads a joint rate from a great depth only if this share of the rate adds up there.
LEAST_RATE_GAIN = 0.9
#: It undoes a block's decay down to this share of the signal; more would only magnify noise.
LEAST_UNDONE_DECAY = 0.05
#: Twirled rows are left out if a Pauli keeps less than this at their shallowest depth. The fit
#: would take shot noise for what is left.
LEAST_TWIRLED_SIGNAL = 0.1
#: The model follows a block and its neighbours, but not theirs. A depth is left out where those
#: could change a mean outcome by this much, which happens only if rotations do not commute.
LARGEST_MODEL_ERROR = 0.02
#: The most operators of the neighbours that one block's evolution carries; time grows with them.
MAX_ENVIRONMENT = 96
#: The most neighbouring blocks with a rotation in one block's model: 64 bits hold their Paulis.
MAX_NEIGHBOURS = 15
#: The most pairs of blocks that the scan adds to the model, and the most terms of one pair.
MAX_PROPOSED_PAIRS, MAX_PAIR_TERMS = 400, 24
#: The most blocks that flip together and are scanned for errors of three, below degree 3.
MAX_SCANNED_CLUSTER = 12
#: Up to this many qubits, a layer without a coupling map has ZZ fitted on every pair where a gate
#: moves Z. Repetition hides such a ZZ from the blocks' rates. Wider layers get a warning.
MAX_QUBITS_ALL_COUPLED = 8
#: The most neighbouring qubits whose preparation error one block's model allows for.
MAX_POLARISED_NEIGHBOURS = 8
#: The most Gauss-Newton steps, and the most rounds of scanning and fitting again.
MAX_STEPS, MAX_ROUNDS = 30, 8
#: Layers of up to this many qubits can be solved as one block, for the settings that were drawn.
MAX_SOLVED_QUBITS = 4
#: The most qubits in a marginal, whose χ has 16ⁿ entries.
MAX_MARGINAL_QUBITS = 4
#: The greatest degree, and the most Paulis that a scan of each degree may cover.
MAX_DEGREE = 3
MAX_PAULIS = {1: 10_000_000, 2: 10_000_000, 3: 2_000_000}
