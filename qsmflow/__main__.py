import sys

from qsmflow.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
