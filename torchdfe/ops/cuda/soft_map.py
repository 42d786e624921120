"""`definitions.soft_map` is the posterior of a symbol that was not seen."""

from torchdfe.ops.cuda.posterior import backward as backward
from torchdfe.ops.cuda.posterior import forward as forward
