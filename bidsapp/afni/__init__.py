"""AFNI's command lines and file formats, as a thin front on the methods. Nothing here is public.

- The command: `main` picks a program, and `flags` reads its command line.
- The programs: `deconvolve`, `remlfit`, `synthesize`, `invfmri`, `brainsync` and `marry`.
- 3dDeconvolve's design: `model` builds it from `stimuli`, `events` and `glts` (general linear
  tests, or contrasts), and `checks` examines it.
- Its results: `fitting`, `buckets` (statistical maps), `reports` (printed text), `matrix_files`
  and `xsave`.
- File formats: `datasets`, `brik`, `attributes`, `oned` (.1D text), `timing`, `xmat`, `selectors`,
  and `outputs`, which writes.

In AFNI's words a sub-brick is one volume of a dataset, and a bucket is a dataset of statistics.
"""
