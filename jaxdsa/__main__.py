import sys

from jaxdsa._cli import main

sys.exit(main())
