"""The flags that several stages share, and the frozen dataclasses that they become.

Each dataclass declares its flags as its fields, with `flags.flag`, and names their `heading` in the
help. No module of options may import a heavy library, so that `--help` is quick.
"""
