"""The flags that several stages share, and the frozen dataclasses that they become.

Each module has one dataclass with the defaults, and `add_flags`. A field takes the value of the
flag of its name. No module of options may import a heavy library, so that `--help` is quick.
"""
