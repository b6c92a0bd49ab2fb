"""One module per file format, imported only when a file needs it.

A reader is `read(source) -> Contents`. A writer is `paths(path, names)`, which lists the files
that it makes, and `write(files, output, path)`, which fills them in that order.
"""
