import sys

from rislab.cli import main

sys.exit(main())
