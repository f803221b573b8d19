"""The same as `edp-gym evaluate`."""

import sys

from edp_gym.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
