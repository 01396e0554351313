"""One file for each scheme, beside the `Scheme` record and the registry.

A file `some_name.py` here that defines `SCHEME` is the scheme "some-name". No list names them.
"""
