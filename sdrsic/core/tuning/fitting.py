"""The tuning of the fit: its lead-in, drift, outliers, hypotheses, amplifier, echoes and terms."""

from typing import NamedTuple


class LeadIn(NamedTuple):
    usual_samples: int = 24_576  # A few hundred weights then add under 0.1 dB.
    most_samples: int = 1 << 18  # For a slow sweep; it bounds a fit's time and memory.
    tonal_occupancy: float = 0.08  # A sweep that fills more at one time shows the whole channel.
    folds: int = 16  # One in four is held out, so that drift falls on both sides of the split.
    on_air_share: float = 0.01  # Of TX's mean power, in a block.
    new_spectrum_ratio: float = 30  # TX is new if its bins are that much stronger than before...
    faint_share: float = 1e-4  # ...but nobody needs bins 40 dB under the strongest learnt.
    weight_variance: float = 0.1  # A weight's prior. It matters where TX has excited nothing.
    whitening_ridge: float = 1e-8  # An out-of-band transient would blow weaker modes up.


class Coarse(NamedTuple):
    rounds: int = 5  # Weights and drift are fitted in turn...
    progress_share: float = 0.8  # ...while each round leaves under this of the error.
    moving_share: float = 0.4  # A short stretch that leaves under this shows a moving path.
    shortest_samples: int = 2048  # Of such a stretch: thirty samples for each weight.
    near_saturation: float = 0.97  # In amplitude. Noise may have taken RX that far off a rail.


class Drift(NamedTuple):
    jump_ratio: float = 100  # Times what gains usually differ by from block to block.
    least_jump: float = 0.01  # In amplitude. The smoother follows less.
    faded_gain: float = 0.2  # In amplitude. Undoing a deeper fade would magnify its noise.
    on_air_share: float = 0.05  # Of the mean power. A weaker block tells no gain.
    alike_share: float = 0.9  # Of the best spectral line: regular pulses have many such.
    image_rad: float = 0.5  # With less rotation over the lead-in, weights follow RX's image.
    least_known_samples: int = 512  # Jumps that leave fewer are no jumps.
    line_ratio: float = 10  # Wander has a slope too: a line must explain this times what it leaves.
    narrower_ratio: float = 1.05  # What a narrower smoother must gain, since it follows noise too.


class Outliers(NamedTuple):
    lost_gain: float = 0.35  # In amplitude. In a block with less, RX has lost TX.
    noise_quantile: float = 0.8  # Of a block's errors: under an amplifier's rare peaks.
    glitch_quantile: float = 0.9  # Of all errors: the usual one, even with a far end's packets.
    glitch_ratio: float = 100  # Times that; noise never gets there.
    glitch_margin_samples: int = 24  # A glitch rings in the receiver's filters.
    most_glitch_share: float = 0.05  # Of the samples. More is a signal.
    glitch_share: float = 0.1  # Of the signal's power there. An amplifier's peaks leave less.
    glitch_share_of_tone: float = 10  # A hop rings in a way that little else can teach.
    echo_share: float = 0.03  # Of the signal. Beside a far echo, no smaller error is an outlier.
    precision_ratio: float = 3  # What leaving blocks out must gain, as it also narrows the fit.


class Hypotheses(NamedTuple):
    clear_share: float = 0.7  # Of the error: an impairment must gain 1.5 dB to be believed.
    rounds: int = 8  # Of refining an impairment's parameters...
    progress_share: float = 0.97  # ...while each leaves under this of the error.
    refuted_ratio: float = 2  # One that does so much harm is not tried again.
    alike_ratio: float = 1.02  # Errors this close are alike, and the simpler model wins.
    most_ppm: float = 200  # Two crystals, far out of their tolerance.
    least_half_taps: int = 6  # A shorter resampler would itself limit the depth.
    least_clock_share: float = 0.1  # Of the error, that a clock offset must promise...
    least_clock_share_apart: float = 0.002  # ...unless a carrier offset makes one likely.
    lo_line_ratio: float = 40  # Times what a bin holds by chance, which reaches about 20.
    least_lo_turns: int = 16  # Over the lead-in. The weights follow a slower image.
    lo_share: float = 0.9  # Of the error. The line is proof enough, so little gain will do.
    least_pile_samples: int = 3  # At a rail; two may meet by chance.
    most_clipped_share: float = 0.7  # Of the samples. More is a constant envelope.
    pile_widths: tuple[float, ...] = (0.002, 0.01, 0.04, 0.12)  # Of the peak; noise blurs a pile.
    least_dac_share: float = 0.01  # Of the error, that a DAC's clipping must be like...
    square_ratio: float = 1.5  # ...and this times more than an amplifier's round limit is.


class Amplifier(NamedTuple):
    iterations: int = 8  # Of Levenberg-Marquardt, which has always ended sooner.
    least_damping: float = 1e-5  # An input filter that only delays must not wander.
    progress_share: float = 0.99  # Of the error. A step that promises less is not taken.
    order_price: float = 0.002  # Of the error, for each power of |u|.
    far_better_share: float = 0.25  # Of the error, that a curve must leave to justify more work.
    input_filter_share: float = 0.985  # Of the error: it costs seven taps' time.
    oversampling_share: float = 0.85  # Of the error: it doubles the amplifier's time.
    peak_pieces: int = 32  # The curve is learnt on so many pieces, those with TX's highest peaks.
    offset_mean: float = 0.1  # In amplitude. A larger mean of TX may be unsigned counts' zero.


class Echoes(NamedTuple):
    far_lag_samples: int = 64  # An echo beyond this is a far one...
    near_lag_samples: int = 24  # ...and then all beyond this is an echo.
    farthest_samples: int = 4224  # An echo 4,096 samples out, and its own spread.
    most_single: int = 4  # More are cheaper as one long FIR.
    confirmed_share: float = 0.97  # Of the error, that echoes may leave on held-out samples.
    rounds: int = 4  # The main path and the echoes are fitted in turn...
    progress_share: float = 0.3  # ...while each round leaves under this of the error.
    sure_ratio: float = 25  # Times chance; the best of 8,000 lags reaches it once in ten million.
    least_share: float = 0.02  # Of the error, that an echo must hold: 0.09 dB.
    dense_ratio: float = 2.5  # Times chance, over 64 neighbouring lags: that is a tail.
    lone_ratio: float = 12  # The same, for a tail that stands alone.


class Selection(NamedTuple):
    least_gain_share: float = 2.5e-4  # Of the residual, for a tap: 0.001 dB.
    least_lms_gain_share: float = 6e-4  # LMS pays for each weight in misadjustment, too.
    stranger_ratio: float = 10  # Times chance: some of a thousand useless candidates are lucky.
    neighbour_ratio: float = 2  # The neighbour of a chosen tap is far more likely to be real.
    samples_a_weight: int = 10  # Fewer, and a fit follows the noise.
    # What may be given up for speed: the least of these shares. The residual alone is no measure,
    # since most of it may be a far end.
    residual_share: float = 0.07
    noise_share: float = 0.11
    interference_share: float = 1.4e-6
    tap_share: float = 1 / 12  # Of all that, at most, for the time of one tap.
    noise_quantile: float = 0.12  # Noise is read where the residual's spectrum is lowest.


class Fitting(NamedTuple):
    lead_in: LeadIn = LeadIn()
    coarse: Coarse = Coarse()
    drift: Drift = Drift()
    outliers: Outliers = Outliers()
    hypotheses: Hypotheses = Hypotheses()
    amplifier: Amplifier = Amplifier()
    echoes: Echoes = Echoes()
    selection: Selection = Selection()
