import sys

from udejax.cli import main

sys.exit(main())
