"""AFNI's command lines and file formats, as a thin front on the methods."""
