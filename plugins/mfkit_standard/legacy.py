"""For pickles of earlier releases only: two modules that they name have moved.

`mfkit.legacy` finds the others when they are imported. Importing these two would hide the functions
`hals` and `anls`, so they are entered as already imported.
"""

import sys

from mfkit_standard.updates import anls, hals

sys.modules.update({"mfkit_standard.anls": anls, "mfkit_standard.hals": hals})
