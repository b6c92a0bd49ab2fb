"""Send a waveform of your own, and cancel it: python own_waveform.py"""

import numpy as np

import sdrsic
from sdrsic.radio import RadioSettings, open_radio

# QPSK at four samples a symbol, through a low-pass pulse. A radio's full scale is 1.0.
rng = np.random.default_rng(0)
pulses = np.zeros(65_536, complex)
pulses[::4] = rng.choice([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], len(pulses) // 4)
waveform = np.convolve(pulses, np.sinc(np.arange(-16, 17) / 4) * np.hamming(33), "same")
waveform *= 0.9 / np.abs(waveform).max()

with open_radio("twin", RadioSettings(send=waveform)) as radio:  # Or "pluto", once it is wired.
    capture = radio.capture(len(waveform))

result = sdrsic.cancel(capture)
print(result)
