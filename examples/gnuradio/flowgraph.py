"""The canceller in a flowgraph written by hand: python flowgraph.py CAPTURE

It needs a Python that has both GNU Radio and sdrsic, which an ordinary venv does not.
docs/embedding.md makes one, with `/usr/bin/python3 -m venv --system-site-packages`.
"""

import sys

try:
    import pmt
    from gnuradio import blocks, gr

    import sdrsic
    from sdrsic.gnuradio import canceller_cc
except ImportError as error:
    sys.exit(
        f"{sys.executable} cannot run this ({error}). Install sdrsic in a venv made by GNU Radio's "
        "own Python: `/usr/bin/python3 -m venv --system-site-packages`. See docs/embedding.md."
    )

capture = sdrsic.load(sys.argv[1])
canceller = canceller_cc(report_samples=8192)  # With a radio, add background=True.
figures = blocks.message_debug()

flowgraph = gr.top_block()
flowgraph.connect(blocks.vector_source_c(capture.tx), (canceller, 0))
flowgraph.connect(blocks.vector_source_c(capture.rx), (canceller, 1))
flowgraph.connect(canceller, blocks.null_sink(gr.sizeof_gr_complex))
flowgraph.msg_connect(canceller, "figures", figures, "store")
flowgraph.run()

for number in range(figures.num_messages()):
    report = pmt.to_python(figures.get_message(number))
    print("{sample:>9,}  {state:<10}  {cancellation_db:5.1f} dB".format(**report))
