"""One module a file format: bytes in, a Recording out."""
