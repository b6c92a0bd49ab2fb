"""Lays samples out as instruments do, from their specifications and apart from our readers."""

import io
import struct
import tarfile

import numpy as np


def parts(*channels, dtype, scale=1):
    """I and Q of each channel in turn, sample by sample."""
    return (np.stack(channels, 1).astype(complex).view(float) * scale).astype(dtype)


def iq_tar(values, *, form="complex", more="", **fields):
    """`values` has a row for each sample."""
    fields = {
        "Samples": len(values),
        "Clock": 1e6,
        "Format": form,
        "DataType": values.dtype.name,
        "NumberOfChannels": values.shape[1] // (1 if form == "real" else 2),
        "DataFilename": "a.data",
    } | fields
    elements = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    xml = f'<?xml version="1.0"?><RS_IQ_TAR_FileFormat>{elements}{more}</RS_IQ_TAR_FileFormat>'
    return tar({"a.xml": xml.encode(), "a.data": values.tobytes()})


def tar(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def wv(x, tags="{CLOCK: 1e6}", name="WAVEFORM"):
    data = parts(x, dtype="<i2", scale=2**15).tobytes()
    head = f"{{TYPE: SMU-WV,0}}{tags}{{SAMPLES: {len(x)}}}{{{name}-{len(data) + 1}: #"
    return head.encode() + data + b"}"


def blue(values, code, *, kind=1000, x=(1e-6, 1), width=0, y=(0, 0), order="<", detached=False):
    """`x` and `y` are a step and its unit. Keywords follow the samples."""
    data_order = b"IEEE" if values.dtype.byteorder == ">" else b"EEEI"
    header = bytearray(
        (b"BLUE" + {"<": b"EEEI", ">": b"IEEE"}[order] + data_order).ljust(512, b"\0")
    )
    struct.pack_into(f"{order}i", header, 12, detached)
    struct.pack_into(f"{order}ddi2s", header, 32, 512 * (not detached), values.nbytes, kind, code)
    struct.pack_into(f"{order}ddiiddi", header, 256, 0, *x, width, 0, *y)
    return bytes(header) + values.tobytes() * (not detached) + b"keywords" * 3


def meta_sink(
    values, *, kind=5, is_complex=True, time_s=(0, 0.0), size=None, pair=b"\x09\x07", tuned_hz=None
):
    """One segment. `values` has a row for each item."""
    tags = pair + b"\2\0\7rx_freq" + struct.pack(">Bd", 4, tuned_hz) if tuned_hz else b""
    entries = {
        "strt": struct.pack(">BQ", 11, 150 + len(tags)),
        "bytes": struct.pack(">BQ", 11, values.nbytes if size is None else size),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, time_s[0], 4, time_s[1]),
        "cplx": bytes([not is_complex]),
        "type": struct.pack(">Bi", 3, kind),
        "size": struct.pack(">Bi", 3, values.shape[1] * values.itemsize),
        "rx_rate": struct.pack(">Bd", 4, 1e6),
        "version": struct.pack(">Bi", 3, 0),
    }
    items = (pair + struct.pack(">BH", 2, len(k)) + k.encode() + v for k, v in entries.items())
    return b"".join(items) + b"\6" + tags + b"\6" + values.tobytes()


def octave(**vectors):
    blocks = (
        f"# name: {name}\n# type: complex matrix\n# rows: {len(x)}\n# columns: 1\n"
        + "".join(f" ({value.real!r},{value.imag!r})\n" for value in x.tolist())
        for name, x in vectors.items()
    )
    rate = "# name: fs\n# type: scalar\n1000000\n"
    return ("# Created by Octave 7.3.0\n" + "\n\n".join([*blocks, rate]) + "\n\n").encode()


def tektronix(x, **settings):
    settings = {
        "Model": "MSO64",
        "Waveform Type": "ANALOG",
        "Sample Interval": 5e-7,
        "Record Length": 2 * len(x),
        "IQ_centerFrequency": 2.4e9,
        "IQ_fftLength": 1900,
        "IQ_rbw": 1000,
        "IQ_windowType": "Blackharris",
    } | settings
    rows = enumerate(parts(x, dtype=float).ravel().tolist())
    lines = [f"{key},{value}" for key, value in settings.items()]
    lines += ["", "TIME,CH1", *(f"{5e-7 * n:.8e},{value!r}" for n, value in rows), ""]
    return "\n".join(lines).encode()


def vivado(probes, radix="HEX", *, stated=True, window=1 << 20):
    """`probes` maps a name and a width to whole numbers."""

    def spell(value, bits):
        word = value % 2**bits
        return {
            "HEX": f"{word:0{-(-bits // 4)}x}",
            "OCTAL": f"{word:0{-(-bits // 3)}o}",
            "BINARY": f"{word:0{bits}b}",
            "UNSIGNED": str(word),
            "SIGNED": str(value),
        }[radix]

    names = [f"{name}[{bits - 1}:0]" if bits > 1 else name for name, bits in probes]
    columns = [[spell(int(v), bits) for v in values] for (_, bits), values in probes.items()]
    lines = [",".join(["Sample in Buffer,Sample in Window,TRIGGER", *names])]
    lines += [",".join(["Radix - UNSIGNED,UNSIGNED,UNSIGNED", *[radix] * len(names)])] * stated
    rows = enumerate(zip(*columns, strict=True))
    lines += [",".join([f"{n},{n % window},{int(n == 0)}", *cells]) for n, cells in rows]
    return "\n".join([*lines, ""]).encode()


def buses(bits=16, **signals):
    return {
        (f"top/{name}_{half}", bits): np.rint(values * 2 ** (bits - 1))
        for name, x in signals.items()
        for half, values in (("i", x.real), ("q", x.imag))
    }


def every_form(x):
    """One signal, exactly, in each format; it must fit 16 bits."""
    floats = parts(x, dtype="<f4")
    return {
        "a.iq.tar": iq_tar(parts(x, dtype="<i2", scale=2**15), ScalingFactor=2.0**-15),
        "a.wv": wv(x),
        "a.tmp": blue(floats, b"CF"),
        "meta-sink.dat": meta_sink(floats),
        "octave.mat": octave(rx=x),
        "tektronix.csv": tektronix(x),
        "vivado.csv": vivado(buses(rx=x)),
    }
