"""The same as `edp-gym compare`."""

import sys

from edp_gym.cli import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
