import sys

from torchdfe.cli.main import main

sys.exit(main())
