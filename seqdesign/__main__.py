"""``python -m seqdesign`` is the command."""

import sys

from seqdesign.cli.main import main

sys.exit(main())
