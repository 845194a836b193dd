import sys

from onboard.cli.main import main

sys.exit(main())
