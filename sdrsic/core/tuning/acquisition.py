"""The tuning of finding TX in RX."""

from typing import NamedTuple


class Waveform(NamedTuple):
    rise_samples: int = 8  # A filter's own rise takes this long, so a shorter wait is no silence.
    on_air_ratio: float = 0.05  # Of TX's usual level: below a modulation's dips, above its idling.
    idle_spreads: float = 0.05  # Unsigned counts idle at their mean, to within so many deviations.
    carrier_share: float = 0.1  # A larger mean would drown the rest of TX in a correlation.
    sparse_samples: int = 512  # So few may match by chance, however well.
    most_lines: float = 24  # Periodogram bins that hold the power: two for each of a dozen tones.
    steady_correlation: float = 0.95  # Between the periodograms of two halves. Noise gives 0.5.
    envelope_kurtosis: float = 1.2  # One tone has 1, and Gaussian noise 2.
    chirp_lag_samples: int = 64  # Modulation changes within three of these. A hop dwells longer.
    chirp_correlation: float = 0.7  # Wraps and hops take the rest.
    sweep_block_samples: int = 32  # A sweep is one tone within so few.
    sweep_lag_blocks: int = 4  # Its rate is measured across these, and four times, to see it hold.
    sweep_scatter_rates: float = 0.3  # Hops and modulation scatter by more than the rate itself.


class Correlation(NamedTuple):
    contender_ratio: float = 0.25  # A shift that explains less, against the best, wins no tie.
    tie_sigmas: float = 4  # Shares tie within so many deviations of what noise does to them.
    one_peak_samples: int = 8  # Tied shifts this close are one peak of an oversampled TX.
    probe_samples: int = 1024  # Enough to place a peak that explains nearly all.
    top_noises: float = 8  # A peak's top is flat to within so many times the noise,
    top_share: float = 0.01  # but never by more than this.
    faint_share: float = 0.05  # Under this, the runners-up are noise and not worth testing.
    smeared_ratio: float = 0.5  # A longer span that matches so much worse has slid, by two clocks.
    other_lap_ratio: float = 0.8  # Another lap fits this well, even if the channel has moved.
    longest_lag_share: float = 1 / 32  # Of the span, so that nearly all lag products overlap.
    level_samples: int = 128  # Enough for a steady level, and shorter than anyone's burst.
    burst_ratio: float = 2  # A stretch this far over the lower quartile is someone else's.
    loud_band_ratio: float = 4  # The same for a band, whose level scatters more.
    silence_ratio: float = 1e-4  # Of the mean level. Digital silence must not set the usual one.
    others_share: float = 0.5  # Bursts and bands are worth suppressing once they are most of RX.
    own_tone_ratio: float = 0.003  # Of RX. A fainter tone at TX's frequency may be a mere spur.
    own_tone_cycles: float = 4e-4  # A tone this near one of TX's is that one: three bins of 8,192.
    rival_tone_ratio: float = 0.1  # Of TX's weakest tone. A fainter one misleads no search.
    missing_tone_share: float = 0.2  # If more of TX is missing, the rest is there by coincidence.
    most_tones: int = 16  # TX's dozen, and a few others.
    drift_segments: int = 32  # Over each, the delay drifts by under a sample.
    drift_gain_ratio: float = 1.2  # A drift must explain so much more than a fixed delay.


class Match(NamedTuple):
    threshold_nats: float = 34.0  # A million delays at every offset take 25; the rest is margin.
    least_coherence: float = 0.025  # Twice what pilots and preambles give unrelated WLAN streams.
    strong_coherence: float = 0.5  # TX is most of RX, so no one else can have made the match.
    segments: int = 16  # Enough that a jump in gain spoils few.
    cells: int = 8  # In a segment: enough for an F-test.
    segment_samples: int = 64  # At least, for the same reason.
    keying_samples: int = 128  # What changes more slowly counts as a steady carrier.
    shape_margin: float = 0.004  # The share of a log-likelihood that a channel's shape can give.
    preamble_correlation: float = 0.85  # A preamble's cells exceed this, whoever sent it.
    fair_correlation: float = 0.5  # The other cells belong to the same TX if they exceed this,
    kept_gain: float = 0.4  # or keep this much of the preamble's amplitude.
    drowned_ratio: float = 2  # Of the usual level: someone else is louder than TX in that cell.
    least_independence: float = 0.08  # Of the degrees of freedom, so that one tone can be detected.
    plain_nats: float = 2  # A sample: a match that no other can beat explains 86 %,
    plain_medians: float = 16  # and none of its cells leaves more than this.


class Offset(NamedTuple):
    least_cycles: float = 2e-6  # A twentieth of a turn over a lead-in: any gain tracker follows it.
    lags: tuple[tuple[int, int], ...] = ((1, 0), (4, 32), (16, 64))  # With the cells each needs.
    safe_rad: float = 1  # Larger phase steps may have wrapped.
    few_sweeps: float = 2  # It takes more to tell a carrier offset from a delay.
    sweep_error_samples: float = 1.5  # A sweep's delay may be this far off, which mimics an offset.
    fine_turns: float = 0.005  # Over the match: an error that is not worth an FFT.
    peak_error_turns: float = 0.02  # Over the match: the error of the periodogram's peak.
    steady_amplitude: float = 0.9  # Of the cells' sum. A jump in phase leaves the peak less.
    off_peak_amplitude: float = 0.5  # An estimate that keeps less of the peak has missed it.
    differing_sigmas: float = 4  # Two estimates further apart disagree.
    zero_sigmas: float = 2  # A precise estimate this small needs no second one.
    real_sigmas: float = 5  # A smaller offset is noise.


class Onset(NamedTuple):
    fitting_correlation: float = 0.5  # Of the best segments': halfway between there and not there.
    missing_share: float = 0.6  # TX is absent where this much of its echo is missing,
    fitting_share: float = 0.8  # unless the cells fit this well at another phase.
    dc_samples: int = 64  # Enough for a mean, and shorter than the keying.
    dc_step_carriers: float = 0.5  # Halfway between a carrier that is on and one that is off.
    idle_ratio: float = 1e-3  # Of TX's mean power: below any modulation's dips that last.


class Ambiguity(NamedTuple):
    telling_samples: int = 2048  # More than a WLAN preamble, which any neighbour sends too.
    least_overlap_samples: int = 16  # Two for each cell of one segment.
    near_samples: int = 256  # Most delays lie this near the expected one, and are tried first.
    peak_samples: int = 32  # Delays further apart are rivals, not two points on one peak.
    long_lacking_share: float = 0.5  # Of the cells, which may lack TX in a long match.
    short_lacking_share: float = 0.2  # In a short one, a preamble alone could be half of them.
    alike_turns: float = 0.25  # Offsets that part by less, over the shared samples, are one.
    rival_margin: float = 0.02  # Of a log-likelihood: another path may fit the channel by luck.
    neighbour_margin: float = 0.001  # The same, for the next delay on one peak.
    offset_digits: int = 4  # Offsets that differ only beyond these leave the choice to the delay.
    tone_share: float = 0.5  # A tone is TX's bare carrier if it is most of what varies,
    spur_ratio: float = 10  # far stronger than RX's DC, which would else be ours,
    least_tone_turns: float = 2  # and clear of DC.
    drifting_coherence: float = 0.8  # A better match has no drift in delay that matters.
    white_share: float = 0.75  # RX that fills more of the band is noise, not TX's distortion.
    distortion_coherence: float = 0.1  # Above what a stranger's preambles and pilots give.
    band_edge_ratio: float = 0.01  # TX's band ends 20 dB below its usual level.


class Delay(NamedTuple):
    least_samples: int = 256  # Fewer tell a delay too unreliably.
    farthest_samples: int = 1 << 20  # Beyond the buffers of a radio and its driver.
    short_samples: int = 1 << 13  # A search of so many is quick, and detects most.
    long_samples: int = 1 << 15  # This one detects a TX that is 6 dB fainter.
    stretch_samples: int = 1 << 17  # Read at once, so that memory does not grow with the recording.
    clock_offset_ppm: float = 500  # A cheap crystal, or a sample rate that was rounded.
    slip_samples: int = 8192  # A few of a driver's packets, which is what an early overflow loses.
    given_slack_samples: int = 8  # A given delay may lie this far from the strongest path.
    sure_coherence: float = 0.25  # This stands, even if a longer search detects nothing.
    smeared_ratio: float = 0.5  # A longer span that matches so much worse has slid, by two clocks.
    other_lap_ratio: float = 0.95  # Of the coherence: another lap of TX fits as well,
    before_slip_ratio: float = 0.5  # and the path before a slip roughly so.
    same_amplitude: float = 1e-3  # Of the peak: a 12-bit converter's rounding.


class Loop(NamedTuple):
    trial_samples: tuple[int, ...] = (16, 32, 64, 128, 256)  # RX passes until a wrap is confirmed.
    lively_spreads: float = 0.1  # TX that varies less, against its spread overall, is a carrier.
    lap_ratio: float = 0.25  # Of the coherence, which even a short or drifted lap keeps.
    least_lead_in_share: float = 0.25  # Of what halfway would give. An earlier end must leave this.


class Slip(NamedTuple):
    least_samples: int = 64  # On each side. Fewer cannot tell a delay.
    least_jump_samples: int = 4  # A smaller one is as likely a clock's drift, or another tap.
    own_ratio: float = 3  # On each side, its own delay explains so much more than the other.
    alike_ratio: float = 0.25  # The path is the same, so the two sides fit about as well.
    most_jump_samples: int = 2304  # Either way: half the lag span that a loop's delay has spare.
    refining_steps: int = 4  # From half a sample off, these reach the noise.


class References(NamedTuple):
    together_samples: int = 2048  # References whose onsets are this close begin together.
    apart_samples: int = 4096  # The channels of one radio share its buffers, so delays are close.
    span_samples: int = 1 << 13  # Enough for a reference 10 dB under what the others leave.
    sure_ratio: float = 0.8  # Of the primary's coherence: as strong as it, or the same signal.
    early_taps: int = 12  # With the late ones, enough to cancel a usual path by 30 dB.
    late_taps: int = 35  # Echoes come late.
    ridge_ratio: float = 1e-5  # Above single precision's rounding, since references may be alike.


class Acquisition(NamedTuple):
    waveform: Waveform = Waveform()
    correlation: Correlation = Correlation()
    match: Match = Match()
    offset: Offset = Offset()
    onset: Onset = Onset()
    ambiguity: Ambiguity = Ambiguity()
    delay: Delay = Delay()
    loop: Loop = Loop()
    slip: Slip = Slip()
    references: References = References()
