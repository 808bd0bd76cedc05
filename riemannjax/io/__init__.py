"""Readers for the files in which standard problems are published, and a writer for maps.

A reader takes the path of a text file, which may be compressed by gzip or bzip2, and returns NumPy
or SciPy arrays. A malformed file raises a `ValueError` that names the file and the first bad line.
"""

from riemannjax.io.bal import Bundle, read_bal
from riemannjax.io.g2o import read_g2o
from riemannjax.io.g2o_writing import write_g2o
from riemannjax.io.graphs import PoseGraph
from riemannjax.io.gset import read_gset
from riemannjax.io.sdpa import SemidefiniteProgram, read_sdpa

__all__ = [
    "Bundle",
    "PoseGraph",
    "SemidefiniteProgram",
    "read_bal",
    "read_g2o",
    "read_gset",
    "read_sdpa",
    "write_g2o",
]
