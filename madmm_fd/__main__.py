import sys

from madmm_fd.cli import main

sys.exit(main())
