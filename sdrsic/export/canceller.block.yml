# Written by `sdrsic gnuradio`. Run that again if sdrsic moves.
id: sdrsic_canceller_cc
label: Self-Interference Canceller
category: '[sdrsic]'
flags: [python]

parameters:
- id: background
  label: Samples From
  dtype: enum
  options: ['False', 'True']
  option_labels: [Files (wait for each fit), A radio (fit in the background)]
- id: algorithm
  label: Algorithm
  dtype: enum
  options: [auto, anlms, alms, linear]
  hide: $${ 'all' if model else 'none' }
- id: sample_rate_hz
  label: Sample Rate (Hz)
  dtype: real
  default: samp_rate
  hide: $${ 'all' if model else 'none' }
- id: frozen
  label: Frozen
  dtype: bool
  default: 'False'
- id: model
  label: Saved Model
  dtype: file_open
  default: ''
  hide: part
- id: report_samples
  label: Report Every (samples)
  dtype: int
  default: '262144'
  hide: part
- id: settings
  label: Other Settings
  dtype: raw
  default: '{}'
  hide: $${ 'all' if model else 'part' }

inputs:
- {label: tx, domain: stream, dtype: complex}
- {label: rx, domain: stream, dtype: complex}
- {id: freeze, domain: message, optional: true}

outputs:
- {label: residual, domain: stream, dtype: complex}
- {id: figures, domain: message, optional: true}

asserts:
- $${ report_samples > 0 }

templates:
  imports: $imports
  make: |-
    sdrsic.gnuradio.canceller_cc(
    % if model():
        model=$${model},
    % else:
        '$${algorithm}', sample_rate_hz=$${sample_rate_hz}, **$${settings},
    % endif
        background=$${background}, frozen=$${frozen}, report_samples=$${report_samples})
  callbacks:
  - set_frozen($${frozen})

documentation: |-
  Removes a full-duplex radio's own transmitter from what it receives.

  Connect tx to the samples that go to the radio's sink, and rx to its source. The loop delay is
  found by itself. RX passes unchanged until TX is heard and a model is fitted.

  With a radio, set Samples From to "A radio": otherwise each fit holds the flowgraph up.

  Other Settings are keywords of sdrsic.Canceller, like {'max_weights': 24}.
  The freeze port takes true or false. The figures port gives a dictionary with state, reason,
  cancellation_db and more.

file_format: 1
