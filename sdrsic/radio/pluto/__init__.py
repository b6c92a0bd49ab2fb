"""The ADALM-Pluto, through pyadi-iio.

The driver turns TX down first, undoes what other programs may have left (tone generators, loopback,
powered-down LOs, the FPGA's filters), and reads each setting back into `meta`.

TX loops one buffer, while RX is read into a new one. There are no time stamps, so the block is
placed by correlation. All channels slip together, so only the loudest pair of TX and RX is
followed. Our own frames do not repeat within a capture. `meta["overflow_flag"]` decides nothing, as
any download is expected to set it. In `live`, each block of a loop is aligned anew, and whole loops
lost between blocks are counted by the host's clock.
"""
