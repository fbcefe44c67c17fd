"""Real studies, downloaded once and then read from a cache.

The cache is the folder that the variable ``PMJIVE_DATA`` names, or else the system's own for
pmjive. It may be read-only if it has the files.
"""

from pmjive.datasets.studies import Study, aomic_piop2, cll, fcon1000, pbcseq

__all__ = ["Study", "aomic_piop2", "cll", "fcon1000", "pbcseq"]
