"""Captures and the file formats that hold them."""

from sdrsic.recording.capture import Capture, Recording, save
from sdrsic.recording.reading import load, open_recording, open_signal
from sdrsic.recording.writing import stream_writer

__all__ = ["Capture", "Recording", "load", "open_recording", "open_signal", "save", "stream_writer"]
