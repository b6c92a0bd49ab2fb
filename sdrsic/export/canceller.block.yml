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
- id: tx_ports
  label: TX Ports
  dtype: int
  default: '1'
  hide: part
- id: rx_ports
  label: RX Ports
  dtype: int
  default: '1'
  hide: part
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
- id: length_tag
  label: TSB Tag Name
  dtype: string
  default: packet_len
  hide: part
- id: settings
  label: Other Settings
  dtype: raw
  default: '{}'
  hide: $${ 'all' if model else 'part' }

inputs:
- {label: tx, domain: stream, dtype: complex, multiplicity: '$${tx_ports}'}
- {label: rx, domain: stream, dtype: complex, multiplicity: '$${rx_ports}'}
- {id: freeze, domain: message, optional: true}

outputs:
- {label: residual, domain: stream, dtype: complex, multiplicity: '$${rx_ports}'}
- {id: figures, domain: message, optional: true}

asserts:
- $${ report_samples > 0 }
- $${ 1 <= tx_ports <= 8 and 1 <= rx_ports <= 8 }

templates:
  imports: $imports
  make: |-
    sdrsic.gnuradio.canceller_cc(
    % if model():
        model=$${model},
    % else:
        '$${algorithm}', sample_rate_hz=$${sample_rate_hz}, **$${settings},
    % endif
        tx_ports=$${tx_ports}, rx_ports=$${rx_ports}, length_tag=$${length_tag},
        background=$${background}, frozen=$${frozen}, report_samples=$${report_samples})
  callbacks:
  - set_frozen($${frozen})

documentation: |-
  Removes a full-duplex radio's own transmitter from what it receives.

  Connect tx to the samples that go to the radio's sink, and rx to its source. The loop delay is
  found by itself. RX passes unchanged until TX is heard and a model is fitted.

  With a radio, set Samples From to "A radio": otherwise each fit holds the flowgraph up.

  A USRP's tags keep both sides in step across overflows and timed bursts. A tag "adapt", on any
  port, says from its sample on whether to learn.

  Other Settings are keywords of sdrsic.Canceller, like {'max_weights': 24}.
  The freeze port takes true or false. The figures port gives a dictionary with state, reason,
  cancellation_db and more.

file_format: 1
