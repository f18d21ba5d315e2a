"""boldalign: from preprocessed fMRI to group results.

The public library is `bidsapp.methods`; `bidsapp.run.main` is the command line.
"""

__all__ = ["__version__"]

__version__ = "0.2.0"
