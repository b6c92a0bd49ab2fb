"""What happened to a frame on its way: channel, oscillators and noise.

Row s, subcarrier k of what was received is modelled as

    gain[s] * channel[k] * exp(2j pi k clock_offset t[s] / 64) * sent[s, k] + noise,

and fitted to whichever cells of `sent` are known: first training and pilots, then, once the
frame has been decoded, all of them. The whole frame is at hand, so nothing lags as a loop would.
"""

import numpy as np

from sdrsic.wlan import phy
from sdrsic.wlan.smoothing import smooth_channel, smooth_gain, smooth_ratios
from sdrsic.wlan.spectra import symbol_starts

_RAMP = 2 * np.pi * phy.CARRIERS / phy.FFT_SAMPLES  # Radians for each sample of advance.
CLOCK_SIGMA = 40e-6
CLOCK_RANGE = 250e-6
_FADED = 0.15  # A frame has ended where its power is below this share of the preamble's.
LEAST_NOISE = 1e-8  # Of the signal's power, so that a perfect recording divides by no zero.


def _times(rows: int) -> np.ndarray:
    """Samples since the middle of the long training."""
    return symbol_starts(rows) - 208.0


class Equaliser:
    """Starts from the two long training symbols, the first rows of `spectra`."""

    def __init__(self, spectra: np.ndarray) -> None:
        self._spectra = spectra
        self._times = _times(len(spectra))
        self._floor = LEAST_NOISE * np.mean(np.abs(spectra[:2]) ** 2) + 1e-20
        scatter = np.abs(spectra[0] - spectra[1]) ** 2 / 2 + self._floor
        self._carrier_noise = scatter.mean() * smooth_ratios(scatter / scatter.mean(), np.ones(52))
        self._row_noise = np.ones(len(spectra))
        measured = spectra[:2].mean(axis=0) * phy.LONG_TRAINING
        self._channel, self._parameters = smooth_channel(measured, self._carrier_noise / 2)
        self._gain = np.ones(len(spectra), np.complex128)
        self._trend = self._gain.copy()
        self._ramps = np.ones(spectra.shape, np.complex128)
        self.carrier_offset = 0.0
        self.clock_offset = 0.0

    def extend(self, spectra: np.ndarray, pilots: np.ndarray) -> None:
        """Take on the whole frame, and find both offsets that its `pilots` show."""
        self._spectra, self._times = spectra, _times(len(spectra))
        self._row_noise = np.ones(len(spectra))
        self.carrier_offset, self.clock_offset = self._search(
            self._pilot_matches(spectra[2:], pilots)
        )
        self._trend = np.exp(2j * np.pi * self.carrier_offset * self._times)
        self._gain = self._trend
        self._set_ramps()

    def misses(self, spectra: np.ndarray, pilots: np.ndarray) -> bool:
        """Whether these successive symbols surely lack the frame's `pilots`."""
        strengths = self._strengths()[phy.PILOT_COLUMNS]
        gains = self._pilot_matches(spectra, pilots) / strengths
        # Products of neighbours need no phase reference, and have mean 1 while the frame lasts.
        levels = np.mean(gains[1:] * gains[:-1].conj(), axis=0).real
        noise = np.maximum(np.mean(np.abs(gains) ** 2, axis=0) - levels, 1 / strengths)
        weights = strengths / strengths.sum()
        variance = weights**2 @ (2 * _FADED * noise + noise**2 / 2) / (len(gains) - 1)
        return bool(weights @ levels + 3 * np.sqrt(variance) < _FADED)

    def suffers_from_offset(self) -> bool:
        """Whether the carrier offset that was left mixes subcarriers enough to add to the noise."""
        mixing = (np.pi * phy.FFT_SAMPLES * self.carrier_offset) ** 2 / 3
        return bool(mixing * self._strengths().mean() > 0.02)

    def mean_offset(self) -> float:
        """The carrier offset that the tracked phase shows, in cycles a sample."""
        times = self._times - self._times.mean()
        phase = np.unwrap(np.angle(self._gain / self._trend))
        return self.carrier_offset + float(times @ phase / (2 * np.pi * times @ times))

    def refine(self, sent: np.ndarray) -> None:
        """Fit everything anew to `sent`, which is zero where it is unknown."""
        trust = 1 / np.outer(self._row_noise, self._carrier_noise)
        matches, weights = self._spectra * sent.conj() * trust, np.abs(sent) ** 2 * trust
        self._refine_clock(matches, weights)
        matches *= self._ramps.conj()

        strength = weights @ np.abs(self._channel) ** 2 + 1e-20
        measured = matches @ self._channel.conj() / (strength * self._trend)
        smooth_gain(measured, 1 / strength)
        self._gain = self._trend * measured
        strength = np.abs(self._gain) ** 2 @ weights
        measured = self._gain.conj() @ matches / strength
        self._channel, self._parameters = smooth_channel(measured, 1 / strength)
        self._refine_noise(sent)

    def equalised(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell divided by its response, and its signal-to-noise ratio."""
        response = self._response()
        power = np.abs(response) ** 2 + self._floor
        noise = np.outer(self._row_noise, self._carrier_noise)
        return self._spectra * response.conj() / power, power / noise

    @property
    def fitted_share(self) -> float:
        """The part of the noise that the channel estimate has absorbed, once all cells are used."""
        return self._parameters / self._spectra.size

    def _response(self) -> np.ndarray:
        return np.outer(self._gain, self._channel) * self._ramps

    def _strengths(self) -> np.ndarray:
        return np.abs(self._channel) ** 2 / self._carrier_noise + 1e-20

    def _pilot_matches(self, spectra: np.ndarray, pilots: np.ndarray) -> np.ndarray:
        reference = (self._channel.conj() / self._carrier_noise)[phy.PILOT_COLUMNS]
        return spectra[:, phy.PILOT_COLUMNS] * pilots * reference

    def _set_ramps(self) -> None:
        # Powers of the first subcarrier's turn cost a tenth of as many exponentials.
        step = np.exp(2j * np.pi / phy.FFT_SAMPLES * self.clock_offset * self._times)
        upper = np.cumprod(np.broadcast_to(step[:, None], (len(step), 26)), axis=1)
        self._ramps = np.concatenate([upper[:, ::-1].conj(), upper], axis=1)

    def _search(self, matches: np.ndarray) -> tuple[float, float]:
        """The likeliest carrier and clock offset, on a grid fine enough for `refine` to finish."""
        times, strengths = self._times[2:], self._strengths()
        reach = int(CLOCK_RANGE * times[-1] * _RAMP[-1] / 0.5)
        clocks = np.arange(-reach, reach + 1) * CLOCK_RANGE / max(reach, 1)
        size = max(256, 4 << len(times).bit_length())
        offsets = np.fft.fftfreq(size, phy.SYMBOL_SAMPLES)
        # What the preamble leaves: its Cramer-Rao bound, and a drift of a few kilohertz.
        offset_variance = 3e-8 / strengths.mean() + 1e-8
        near = np.flatnonzero(offsets**2 < 36 * offset_variance)

        # The pilots are 7 and 21 subcarriers either side of the centre.
        inner = np.exp(-2j * np.pi * 7 / phy.FFT_SAMPLES * np.outer(clocks, times))
        outer = inner * inner * inner
        turns = (outer.conj(), inner.conj(), inner, outer)
        summed = sum(turn * match for turn, match in zip(turns, matches.T, strict=True))
        sums = np.fft.fft(summed, size)[:, near] * np.exp(-2j * np.pi * offsets[near] * times[0])
        likelihood = 2 * np.abs(sums + 2 * strengths.sum())
        likelihood -= offsets[near] ** 2 / (2 * offset_variance)
        likelihood -= clocks[:, None] ** 2 / (2 * CLOCK_SIGMA**2)
        clock, offset = np.unravel_index(likelihood.argmax(), likelihood.shape)
        return float(offsets[near[offset]]), float(clocks[clock])

    def _refine_clock(self, matches: np.ndarray, weights: np.ndarray) -> None:
        """One Newton step, on the part of the ramp that neither gain nor channel can mimic."""
        response = self._response()
        weights = weights * np.abs(response) ** 2 + 1e-20
        mean_times = self._times @ weights / weights.sum(axis=0)
        slope = (self._times[:, None] - mean_times) * _RAMP
        slope -= ((slope * weights).sum(axis=1) / weights.sum(axis=1))[:, None]
        prior = 1 / (2 * CLOCK_SIGMA**2)
        pull = np.vdot(slope * response, matches).imag - prior * self.clock_offset
        step = pull / (np.vdot(slope * weights, slope) + prior)
        step = float(np.clip(step, -CLOCK_RANGE, CLOCK_RANGE))
        self.clock_offset += step
        self._channel = self._channel * np.exp(-1j * step * mean_times * _RAMP)
        self._set_ramps()

    def _refine_noise(self, sent: np.ndarray) -> None:
        """Distortion is seldom white or steady, so each subcarrier and symbol has its own level."""
        known = sent != 0
        errors = (np.abs(self._spectra - self._response() * sent) ** 2 + self._floor) * known
        counts = known.sum(axis=0)
        mean = errors.sum() / (counts.sum() - self._parameters)
        levels = errors.sum(axis=0) / counts
        self._carrier_noise = mean * smooth_ratios(levels / levels.mean(), counts)
        counts = known.sum(axis=1)
        levels = errors @ (1 / self._carrier_noise) / counts
        self._row_noise = levels.mean() * smooth_ratios(levels / levels.mean(), counts)
