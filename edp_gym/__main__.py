from edp_gym.cli import main

main()
