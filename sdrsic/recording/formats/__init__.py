"""One module per file format, imported only when a file needs it.

A reader is `read(source) -> Contents`, and detect.py has its signature. A writer is
`paths(path, names)`, which lists the files that it makes, and `write(files, output, path)`, which
fills them in that order.
"""
