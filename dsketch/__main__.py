import sys

from dsketch.cli.main import main

sys.exit(main())
