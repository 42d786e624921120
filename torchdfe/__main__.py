import sys

from torchdfe.cli.main import program

sys.exit(program())
