"""The same as `edp-gym train`."""

import sys

from edp_gym.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
